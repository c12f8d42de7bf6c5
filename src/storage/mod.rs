//! Keeping messages, history, keys and rights across restarts.

pub mod block;
mod changes;
mod compression;
pub mod disk;
mod item;
pub mod nats;
mod record;
mod runs;
mod transaction;

use std::sync::Arc;
use std::time::Duration;

pub use changes::Changes;
pub use item::{Item, ItemChange, Value};
pub use record::{Head, decode, encode};
pub use runs::Freeze;
use tokio::sync::oneshot;
pub use transaction::{Gate, Transaction};

use crate::model::access::Change;
use crate::model::{
    Body, Content, Digest, Entry, Hashing, Key, Name, Outcome, Refusal, Run, RunId, Spender, Time,
};

/// Where a broker records what it must not forget.
///
/// Requests take effect in the order in which they are submitted. One that has failed is still
/// stored if that becomes possible, so a later success covers all that came before it.
pub trait Journal: Send + Sync {
    /// How many more bytes it would take from `spender`, or why it takes none.
    fn available(&self, spender: Spender) -> Result<usize, Refusal>;

    /// How much it must free before it would take this many bytes from a sender.
    fn shortfall(&self, bytes: usize) -> usize;

    /// How many more bytes senders could store, in any number of commits.
    fn space_left(&self) -> u64;

    /// The most that it would take at once if it were empty.
    fn capacity(&self) -> usize;

    /// The most that a cold run may weigh, because packing one needs space for a second copy.
    fn largest_run(&self) -> usize {
        self.capacity() / 32
    }

    /// An id that none of its items has had.
    fn new_item_id(&self) -> RunId;

    /// The memory that it takes for each item.
    fn item_memory(&self) -> usize {
        0
    }

    /// Never blocks. It must be called from a worker or the main thread.
    fn submit(&self, request: Request) {
        if let Request::Write { changes, .. } = &request {
            self.reserve_bytes(changes.stored_size());
        }
        self.gate().pass(request, self);
    }

    /// Takes this many bytes off what is available, until they are stored.
    fn reserve_bytes(&self, bytes: usize);

    fn gate(&self) -> &Gate;

    /// Takes requests that have passed the gate. Their writes are stored in one commit.
    fn append(&self, requests: Vec<Request>);

    fn ownership(&self) -> Ownership {
        Ownership::Serving
    }

    /// Present if other replicas share the store, so that this one must not get far ahead of it.
    fn throttle(&self) -> Option<&dyn Throttle> {
        None
    }
}

/// Keeps a journal's queues from getting far ahead of what it has confirmed.
pub trait Throttle {
    /// Present if senders must wait before they are admitted.
    fn hold_back_sends(&self) -> Option<Receipt>;

    /// How many messages may be handed out before the next commit.
    fn takes_left(&self) -> usize;

    fn note_takes(&self, count: usize);

    /// Messages are on their way to a consumer, and a handover waits for that to end.
    fn begin_delivery(&self);

    fn end_delivery(&self);
}

/// Smaller differences between two clocks come from being preempted between the readings.
pub const LEAST_STEP: Duration = Duration::from_secs(1);

/// The broker's clock, which gives the times that a journal stores.
pub trait Timekeeper: Send + Sync {
    fn now(&self) -> Time;

    /// How many nanoseconds it is ahead of the system's clock, which is so after that has been set.
    fn lead(&self) -> i64;

    /// Resumes the time that an earlier broker kept, which had this lead.
    fn set_lead(&self, lead: i64);
}

/// Whether the queues that write to a journal may act. Only in a cluster may they not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ownership {
    Serving,
    /// They are being loaded or are about to move, or the replica may have been expelled.
    Paused,
    /// For good: their messages are another owner's, or will be loaded anew.
    Fenced,
}

pub type Receipt<T = ()> = oneshot::Receiver<Result<T, Refusal>>;
pub type Done<T = ()> = oneshot::Sender<Result<T, Refusal>>;

/// The hashes of messages, in order of arrival.
pub type Digests = Vec<(Time, Digest)>;

/// Roughly how many bytes of bodies one [`Request::Hash`] reads.
const HASH_STEP: usize = 1 << 20;

#[expect(clippy::large_enum_variant, reason = "nearly every request is a write")]
pub enum Request {
    /// Changes one queue or stream. Without `done`, the journal may take its time.
    Write {
        queue: Name,
        changes: Changes,
        done: Option<Done>,
    },
    /// Gets the bodies and envelopes of these messages. `None` stands for one that is damaged.
    Read {
        queue: Name,
        messages: Vec<Time>,
        done: Done<Vec<Option<Content>>>,
    },
    /// Gets the hashes of the next bodies in a queue, from the arrival `from` on. None are left if
    /// the answer is empty.
    Hash {
        queue: Name,
        hashing: Hashing,
        from: Time,
        done: Done<Digests>,
    },
    /// Packs messages into cold runs. `done` is told once their memory is free.
    Freeze {
        queue: Name,
        runs: Vec<Freeze>,
        done: Done,
    },
    /// Opens cold runs, and gets the entries of each in order of arrival. Any that are missing were damaged.
    Thaw {
        queue: Name,
        runs: Vec<RunId>,
        done: Done<Vec<Vec<Entry>>>,
    },
    /// Copies what is left of a run's entries, with their bodies, and leaves it as it is. `None` if it
    /// has ended.
    Inspect {
        queue: Name,
        run: RunId,
        done: Done<Option<Vec<Entry>>>,
    },
    /// Gets the blobs of these items. `None` stands for one that is damaged, or has ended meanwhile.
    Blobs {
        items: Vec<RunId>,
        done: Done<Vec<Option<Body>>>,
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
    /// Stretches of one queue's entries, each in order of arrival. Their bodies are still in the journal.
    pub messages: Vec<(Name, Vec<Entry>)>,
    pub runs: Vec<(Name, Arc<Run>)>,
    pub items: Vec<Item>,
    pub access: Vec<Change>,
    /// Each with the name that it is stored under. Of two with one id, the later holds.
    pub keys: Vec<(Name, Key)>,
    /// Its last user closed it, so it has every change that was made.
    pub was_closed: bool,
}

impl Recovered {
    pub fn message_count(&self) -> usize {
        self.messages
            .iter()
            .map(|(_, entries)| entries.len())
            .chain(self.runs.iter().map(|(_, run)| run.len()))
            .sum()
    }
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
) -> Option<Receipt<Vec<Option<Content>>>> {
    let entries = outcomes.iter().filter_map(Outcome::delivery).map(|delivery| &delivery.entry);
    let messages: Vec<_> =
        entries.filter(|entry| entry.message.body.is_stored()).map(|entry| entry.arrived).collect();
    (!messages.is_empty())
        .then(|| ask(journal, |done| Request::Read { queue: queue.clone(), messages, done }))
}

/// Cuts `entries` into portions of about 1 MiB, so that only that much is loaded at once.
pub fn portions(entries: Vec<Entry>) -> impl Iterator<Item = Vec<Entry>> {
    const PORTION: usize = 1 << 20;
    let mut entries = entries.into_iter().peekable();
    std::iter::from_fn(move || {
        let mut portion = Vec::new();
        let mut memory_size = 0;
        while let Some(entry) = entries.next_if(|_| memory_size < PORTION) {
            memory_size += entry.message.loaded_size();
            portion.push(entry);
        }
        (!portion.is_empty()).then_some(portion)
    })
}

/// A receipt that succeeds at once.
pub fn ready() -> Receipt {
    let (done, receipt) = oneshot::channel();
    let _ = done.send(Ok(()));
    receipt
}

/// A receipt that succeeds after `pause`.
pub fn ready_after(pause: std::time::Duration) -> Receipt {
    let (done, receipt) = oneshot::channel();
    tokio::spawn(async move {
        tokio::time::sleep(pause).await;
        let _ = done.send(Ok(()));
    });
    receipt
}

/// A journal that has closed gives no answer.
pub async fn answer<T>(receipt: Receipt<T>) -> Result<T, Refusal> {
    receipt.await.unwrap_or(Err(Refusal::Storage))
}
