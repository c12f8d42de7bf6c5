//! Handing freed memory back to the system.
//!
//! The allocator is mimalloc, without huge pages. It packs short bodies with no header, and keeps
//! freed memory for a second. The broker has it hand that back once a backlog has drained, and
//! whenever the heap passes `--max-memory`.

/// Returns what this thread has freed. mimalloc would only do so in the course of later allocations.
///
/// The crate has no safe `mi_collect`. But mimalloc runs the same forced collection before it fails
/// a request, so this asks for more than any address space holds.
pub fn return_freed_memory() {
    let mut impossible = Vec::<u8>::new();
    let _ = impossible.try_reserve_exact(isize::MAX.unsigned_abs());
    std::hint::black_box(&impossible);
}

/// The resident memory that is not the program's own pages, or 0 where the system does not tell.
pub fn resident_heap() -> usize {
    let pages = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
    let mut pages = pages.split(' ').skip(1).map(|count| count.parse::<usize>().unwrap_or(0));
    let resident = pages.next().unwrap_or(0);
    let mapped_from_files = pages.next().unwrap_or(0);
    resident.saturating_sub(mapped_from_files) * rustix::param::page_size()
}
