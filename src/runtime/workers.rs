//! The threads that actors run on.

use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use actix::{Arbiter, ArbiterHandle};
use tokio::time::timeout;

use super::memory::Memory;
use crate::allocator;

/// After memory was returned, that is done again so often and with this pause. Keys and metrics outlive
/// their queues a little, and a thread for blocking work gives up its pages when it ends, after 10 s.
const LATER_PASSES: usize = 2;
const PASS_PAUSE: Duration = Duration::from_secs(6);

#[derive(Clone)]
pub struct Workers {
    threads: Arc<[ArbiterHandle]>,
    turn: Arc<AtomicUsize>,
}

impl Workers {
    pub fn start(count: NonZeroUsize) -> io::Result<Self> {
        let start = |index| {
            let arbiter =
                Arbiter::builder().name(move |_, _| format!("worker-{index}")).try_build()?;
            Ok(arbiter.handle())
        };
        Ok(Self {
            threads: (0..count.get()).map(start).collect::<io::Result<_>>()?,
            turn: Arc::default(),
        })
    }

    /// Hands freed memory back to the system after a backlog drains. The allocator would only do so
    /// in the course of later allocations, and an idle broker makes none.
    pub async fn return_memory(self, memory: Arc<Memory>, clear_caches: fn()) {
        let mut passes_left = 0;
        loop {
            if passes_left == 0 {
                memory.await_freed().await;
                passes_left = LATER_PASSES;
            } else if timeout(PASS_PAUSE, memory.await_freed()).await.is_ok() {
                passes_left = LATER_PASSES;
            } else {
                passes_left -= 1;
            }
            for thread in &*self.threads {
                thread.spawn_fn(clear_caches);
            }
            self.return_freed_memory();
            // Scrapes keep one such thread alive.
            tokio::task::spawn_blocking(allocator::return_freed_memory);
        }
    }

    /// Hands freed memory back under load too, whenever it would break the promise of `--max-memory`.
    pub async fn return_garbage(self, memory: Arc<Memory>) {
        loop {
            memory.await_garbage().await;
            self.return_freed_memory();
            self.all_answer().await;
        }
    }

    fn return_freed_memory(&self) {
        for thread in &*self.threads {
            thread.spawn_fn(allocator::return_freed_memory);
        }
        allocator::return_freed_memory();
    }

    /// Completes once every thread has run a task. Returns false if one has stopped.
    pub async fn all_answer(&self) -> bool {
        let pings = self.threads.iter().map(|thread| {
            let (pong, answer) = tokio::sync::oneshot::channel();
            thread.spawn_fn(|| _ = pong.send(()));
            answer
        });
        futures_util::future::try_join_all(pings).await.is_ok()
    }

    /// Runs a task on the next thread, as [`run_on`] does.
    pub fn run<
        T: Send + 'static,
        F: Future<Output = T> + 'static,
        M: FnOnce() -> F + Send + 'static,
    >(
        &self,
        task: M,
    ) -> impl Future<Output = Option<T>> + use<T, F, M> {
        run_on(self.next(), task)
    }

    pub fn count(&self) -> usize {
        self.threads.len()
    }

    /// The threads take turns.
    pub fn next(&self) -> &ArbiterHandle {
        &self.threads[self.turn.fetch_add(1, Relaxed) % self.threads.len()]
    }
}

/// Runs a task on `thread`. Dropping the future stops the task. It gives `None` if the thread has
/// stopped.
pub fn run_on<
    T: Send + 'static,
    F: Future<Output = T> + 'static,
    M: FnOnce() -> F + Send + 'static,
>(
    thread: &ArbiterHandle,
    task: M,
) -> impl Future<Output = Option<T>> + use<T, F, M> {
    let (mut done, result) = tokio::sync::oneshot::channel();
    thread.spawn_fn(|| {
        actix::spawn(async move {
            tokio::select! {
                output = task() => drop(done.send(output)),
                () = done.closed() => {}
            }
        });
    });
    async { result.await.ok() }
}

/// Runs `work` on a thread that may block.
pub async fn unblock<T: Send + 'static>(
    work: impl FnOnce() -> std::io::Result<T> + Send + 'static,
) -> std::io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}
