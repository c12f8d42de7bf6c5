//! The actor for one queue.
//!
//! Other threads reach a queue through its mailbox. On its own thread the actor cannot be running
//! while the caller is, so a letter is handled on the spot, which spares two task switches.

mod batch;
mod bulk;
mod journaling;
mod line;
mod policy;
mod state;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;

use actix::{Actor, Context, Handler};
use foldhash::HashMap;
use tokio::sync::oneshot;

pub use batch::{Batch, Executed};
pub use journaling::Added;
pub use line::{Ticket, Waiter};
use state::State;

use super::alarm::{Driven, start_driving};
use super::core::Core;
use super::handle::{Handle, Letter};
use super::registry::{Cache, Caches, Registry, Resident, Table, shrink};
use crate::model::{Delivery, Entry, Kind, Name};
use crate::storage::Digests;

thread_local! {
    /// The queues whose actors run on this thread.
    static NEARBY: RefCell<HashMap<Name, Rc<RefCell<State>>>> = RefCell::default();
}

pub struct QueueActor(Rc<RefCell<State>>);

impl QueueActor {
    /// Handles `batch` at once if the queue lives on this thread, and otherwise gives it back.
    #[inline]
    pub fn run_nearby(name: &Name, batch: Batch) -> Result<Executed, Batch> {
        NEARBY.with_borrow(|queues| {
            match queues.get(name).and_then(|state| state.try_borrow_mut().ok()) {
                Some(mut state) if !state.is_evicted() => Ok(state.run(batch)),
                _ => Err(batch),
            }
        })
    }

    /// The same for [`Join`]. Returns the queue if it lives on this thread.
    pub fn join_nearby(name: &Name, waiter: &Waiter) -> Option<Handle<Self>> {
        NEARBY.with_borrow(|queues| {
            let mut state =
                queues.get(name)?.try_borrow_mut().ok().filter(|state| !state.is_evicted())?;
            state.join(waiter.clone());
            state.handle().cloned()
        })
    }
}

impl Resident for QueueActor {
    const KIND: Kind = Kind::Queue;

    fn new(handle: Handle<Self>, core: Arc<Core>) -> Self {
        let name = handle.name().clone();
        let state = Rc::new(RefCell::new(State::new(handle, core)));
        NEARBY.with_borrow_mut(|queues| queues.insert(name, Rc::clone(&state)));
        Self(state)
    }

    fn table(registry: &mut Registry) -> &mut Table<Self> {
        &mut registry.queues
    }

    fn cache(caches: &mut Caches) -> &mut Cache<Self> {
        &mut caches.queues
    }
}

impl Actor for QueueActor {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        start_driving(ctx);
    }
}

impl Driven for QueueActor {
    fn drive(&mut self, cx: &mut std::task::Context<'_>) -> Poll<()> {
        let mut state = self.0.borrow_mut();
        std::task::ready!(state.poll(cx));
        NEARBY.with_borrow_mut(|queues| {
            // A queue that was evicted may have a successor by now.
            if queues.get(&state.stats.name).is_some_and(|known| Rc::ptr_eq(known, &self.0)) {
                queues.remove(&state.stats.name);
            }
            shrink(queues);
        });
        Poll::Ready(())
    }
}

/// Declares a letter, and what the queue's state does with its fields.
macro_rules! letters {
    ($($(#[$doc:meta])* $letter:ident($($field:ident: $type:ty),*) => |$state:ident| $handle:expr;)+) => {$(
        $(#[$doc])*
        pub struct $letter($(pub $type),*);

        impl Handler<Letter<Self, $letter>> for QueueActor {
            type Result = ();

            fn handle(&mut self, letter: Letter<Self, $letter>, _: &mut Context<Self>) {
                let $letter($($field),*) = letter.content;
                let $state = &mut *self.0.borrow_mut();
                $handle;
            }
        }
    )+};
}

letters! {
    Run(batch: Batch, done: oneshot::Sender<Executed>) => |state| _ = done.send(state.run(batch));
    /// Is answered once the waiter has been served or stands in line.
    Join(waiter: Waiter, done: oneshot::Sender<()>) => |state| { state.join(waiter); _ = done.send(()) };
    Leave(ticket: Ticket) => |state| state.leave(ticket);
    PutBack(deliveries: Vec<Delivery>) => |state| state.put_back(deliveries);
    Restore(entries: Vec<Entry>, done: oneshot::Sender<()>) => |state| { state.restore(entries); _ = done.send(()) };
    Learn(digests: Digests, done: oneshot::Sender<()>) => |state| { state.learn_digests(&digests); _ = done.send(()) };
    Retract(added: Added) => |state| state.retract(&added);
    /// The queue is no longer this replica's.
    Evict() => |state| state.evict();
    Damaged(deliveries: Vec<Delivery>) => |state| state.drop_damaged(deliveries);
}
