//! Doing long work in slices, so that no task holds its thread for long.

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
