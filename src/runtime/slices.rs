//! Doing long work in slices, so that no task holds its thread for long.
//!
//! | Work | How it is bounded |
//! |---|---|
//! | expiry, the end of delays and leases, dropping the oldest | a slice of 2,048 messages a turn |
//! | a purge, hashing a backlog | the same, in the background; requests that need the result wait (`actors/queue/background.rs`) |
//! | a large batch | parsed on a thread of its own, then checked, routed and inserted in slices under one reservation |
//! | making and loading cold runs | 4 MiB, or one run, a turn |
//! | moves to a dead-letter queue | a batch at a time, and one probe a second while it is full |
//! | a pipeline | a budget of frames for each turn of the connection |
//! | a script | other tasks run between calls; one call has its own budget |
//! | a listing | the registry keeps names in order, so a page costs its own size |
//! | a scrape, an overview | on the main thread, from counters that the actors keep |
//! | packing, merging and searching blocks | on other threads (`runtime/pools.rs`) |
//! | a reload | increments a version number, which each queue and subscription checks when next used |

use std::task::Context;

use tokio::task::yield_now;

/// How many messages, names or requests are handled before other tasks get a turn.
pub const SLICE: usize = 2048;

/// Counts the items that a task has handled since it last yielded.
#[derive(Default)]
pub struct Slicer(usize);

impl Slicer {
    /// Yields if `items` complete a slice.
    #[inline]
    pub async fn count(&mut self, items: usize) {
        self.0 += items;
        if self.0 >= SLICE {
            self.0 = 0;
            yield_now().await;
        }
    }

    /// Adds `items` to `to`, a slice at a time.
    pub async fn extend<T>(&mut self, to: &mut Vec<T>, mut items: impl Iterator<Item = T>) {
        loop {
            let before = to.len();
            to.extend(items.by_ref().take(SLICE));
            self.count(to.len() - before).await;
            if to.len() - before < SLICE {
                return;
            }
        }
    }
}

/// Wakes the task again once the thread has polled its sockets. Waking it directly would let it run
/// many more times first.
pub fn wake_after_others(cx: &mut Context<'_>) {
    let _ = std::pin::pin!(yield_now()).poll(cx);
}
