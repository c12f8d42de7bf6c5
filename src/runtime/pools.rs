//! The threads that compress and search the blocks of streams, so that no worker has to.

use std::io;
use std::sync::LazyLock;

use tokio::runtime::{Builder, Runtime};

use crate::model::Refusal;

/// How much less urgent a search is than the broker's other work, as a `nice` value.
const SEARCH_NICENESS: i32 = 5;

/// For the work of senders and readers.
pub static PACKERS: Pool = Pool(LazyLock::new(|| start("packer", cpus(), || {})));

/// For searches. They get half of the CPUs at most, and give way to all other threads.
pub static SEARCHERS: Pool =
    Pool(LazyLock::new(|| start("searcher", cpus().div_ceil(2), lower_priority)));

/// Its threads start when they are needed, and end when they are not.
pub struct Pool(LazyLock<io::Result<Runtime>>);

impl Pool {
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let threads = self.0.as_ref().map_err(|_| Refusal::Memory)?;
        threads.spawn_blocking(work).await.map_err(|_| Refusal::Draining)
    }
}

pub fn cpus() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

fn start(name: &str, threads: usize, prepare: fn()) -> io::Result<Runtime> {
    let mut builder = Builder::new_current_thread();
    builder.max_blocking_threads(threads).thread_name(name).on_thread_start(prepare).build()
}

/// Only on Linux is the priority a thread's own.
fn lower_priority() {
    if cfg!(target_os = "linux") {
        let _ = rustix::process::nice(SEARCH_NICENESS);
    }
}
