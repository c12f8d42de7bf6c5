//! The `quintet` executable.

#[global_allocator]
static ALLOCATOR: rustfs_mimalloc::MiMalloc = rustfs_mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    quintet::run(std::env::args_os())
}
