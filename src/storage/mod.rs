//! Keeping messages and rights across restarts.

pub mod disk;
pub mod nats;
mod record;

use tokio::sync::oneshot;

pub use record::{Changes, Head};

use crate::model::access::Change;
use crate::model::{Body, Digest, Entry, Name, Outcome, Refusal, Time};

/// Where a broker records what it must not forget.
///
/// Requests take effect in the order in which they are submitted. One that has failed is still
/// stored if that becomes possible, so a later success covers all that came before it.
pub trait Journal: Send + Sync {
    /// How many more bytes of messages it would take, or why it takes none.
    fn room(&self) -> Result<usize, Refusal>;

    /// The most that it would take at once if it were empty.
    fn capacity(&self) -> usize;

    /// Never blocks. It must be called from a worker or the main thread.
    fn submit(&self, request: Request);

    fn standing(&self) -> Standing {
        Standing::Serving
    }
}

/// Whether the queues that write to a journal may act. Only in a cluster may they not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Serving,
    /// They are still being loaded, or the replica's lease has ended.
    Paused,
    /// For good: their messages are another owner's, or will be loaded anew.
    Deposed,
}

/// Roughly what a message takes in a journal besides its body.
pub const MESSAGE_OVERHEAD: usize = 32;

pub type Receipt<T = ()> = oneshot::Receiver<Result<T, Refusal>>;
type Done<T = ()> = oneshot::Sender<Result<T, Refusal>>;

/// The hashes of messages, in order of arrival.
pub type Digests = Vec<(Time, Digest)>;

pub enum Request {
    /// Changes one queue. Without `done`, the journal may take its time.
    Write {
        queue: Name,
        changes: Changes,
        done: Option<Done>,
    },
    /// Gets the bodies of these messages. `None` stands for one that is damaged.
    Read {
        queue: Name,
        messages: Vec<Time>,
        done: Done<Vec<Option<Body>>>,
    },
    /// Gets the SHA-256 of every body in a queue.
    Hash {
        queue: Name,
        done: Done<Digests>,
    },
    Access {
        changes: Vec<Change>,
        done: Done,
    },
    /// Stores all that is left, and takes no more requests.
    Close {
        done: Done,
    },
}

/// What a journal held when it was opened.
#[derive(Default)]
pub struct Recovered {
    /// Runs of one queue's entries. Their bodies are still in the journal.
    pub messages: Vec<(Name, Vec<Entry>)>,
    pub access: Vec<Change>,
}

/// Submits the request that `make` builds.
pub fn ask<T>(journal: &dyn Journal, make: impl FnOnce(Done<T>) -> Request) -> Receipt<T> {
    let (done, receipt) = oneshot::channel();
    journal.submit(make(done));
    receipt
}

/// Asks for those bodies in `outcomes` that only the journal has, if there are any.
pub fn read_paged_out(
    journal: &dyn Journal,
    queue: &Name,
    outcomes: &[Outcome],
) -> Option<Receipt<Vec<Option<Body>>>> {
    let entries = outcomes.iter().filter_map(Outcome::delivery).map(|delivery| &delivery.entry);
    let messages: Vec<_> =
        entries.filter(|entry| entry.message.body.is_stored()).map(|entry| entry.arrived).collect();
    (!messages.is_empty())
        .then(|| ask(journal, |done| Request::Read { queue: queue.clone(), messages, done }))
}

/// Cuts `entries` into runs whose bodies are few enough to be loaded at once.
pub fn portions(entries: Vec<Entry>) -> impl Iterator<Item = Vec<Entry>> {
    const PORTION: usize = 1 << 20;
    let mut entries = entries.into_iter().peekable();
    std::iter::from_fn(move || {
        let (mut portion, mut weight) = (Vec::new(), 0);
        while let Some(entry) = entries.next_if(|_| weight < PORTION) {
            weight += entry.message.loaded_weight();
            portion.push(entry);
        }
        (!portion.is_empty()).then_some(portion)
    })
}

/// A journal that has closed gives no answer.
pub async fn answer<T>(receipt: Receipt<T>) -> Result<T, Refusal> {
    receipt.await.unwrap_or(Err(Refusal::Storage))
}
