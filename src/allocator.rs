//! Handing freed memory back to the system.

/// Returns what this thread has freed. mimalloc would only do so in the course of later allocations.
///
/// The crate has no safe `mi_collect`. But mimalloc runs the same forced collection before it fails
/// a request, so this asks for more than any address space holds.
pub fn return_freed_memory() {
    let mut impossible = Vec::<u8>::new();
    let _ = impossible.try_reserve_exact(isize::MAX.unsigned_abs());
    std::hint::black_box(&impossible);
}
