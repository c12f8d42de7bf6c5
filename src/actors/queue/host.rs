//! What a queue needs from the rest of the broker.

use std::sync::Arc;

use tokio::sync::{Notify, oneshot};

use super::QueueActor;
use crate::actors::WeakHandle;
use crate::actors::handle::Handle;
use crate::model::{DropReason, Entry, Name, Refusal};
use crate::storage::Journal;

pub trait QueueHost: Send + Sync {
    /// The journal for a new actor of `queue`. Fails if the queue may not run in this process.
    fn journal_of(&self, queue: &Name) -> Result<Option<Arc<dyn Journal>>, Refusal>;

    /// Shows `on_drop` the entries that `from` has dropped. They stay in its journal until then,
    /// and the receiver tells when that is.
    fn run_on_drop(
        self: Arc<Self>,
        from: Handle<QueueActor>,
        entries: Vec<Entry>,
        reason: DropReason,
    ) -> oneshot::Receiver<()>;

    /// Sends `from` [`TakeDeadLetters`](super::TakeDeadLetters), and moves them, until it has no more.
    fn move_dead_letters(self: Arc<Self>, from: WeakHandle<QueueActor>);

    /// Asks `reader` for [errands](super::Errand), and runs them, until it has no more. The next is due
    /// when `bell` rings, or when the stream has changed.
    fn follow_stream(self: Arc<Self>, reader: WeakHandle<QueueActor>, bell: Arc<Notify>);
}
