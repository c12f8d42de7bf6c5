//! The actor for one queue.
//!
//! Other threads reach a queue through its mailbox. On its own thread the actor cannot be running while
//! the caller is, so a batch runs by a plain call, which saves two task switches.

mod background;
mod batch;
mod checkouts;
mod cold;
mod commit;
mod consumers;
mod drops;
mod enqueue;
mod execution;
mod host;
mod journaling;
mod last_errors;
mod paging;
mod progress;
mod reader;
mod reading;
mod replies;
mod retries;
mod state;
mod surveys;
mod take;
mod waiters;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;

use actix::{Actor, Context, Handler};
pub use batch::{Batch, Executed, Halt};
pub use checkouts::{CheckedIn, Disposal};
use commit::Added;
pub use commit::Commit;
use foldhash::HashMap;
pub use host::QueueHost;
pub use last_errors::LastErrors;
pub use reader::{Advance, Errand, Fill, Lookup, Place, Urgency};
pub use replies::{Lender, Replies};
use state::State;
pub use surveys::{Extracted, Extraction, Inventory, Slice};
use tokio::sync::oneshot;
use tokio_util::task::task_tracker::TaskTrackerToken;
pub use waiters::{Waiter, WaiterId};

use super::handle::{ActorMessage, Handle, shrink};
use super::lifecycle::{Lifecycle, NamedActor, Role};
use crate::model::queue::Shelf;
use crate::model::stream::Bookmark;
use crate::model::{Delivery, Entry, Name, Position, Refusal, Run, RunId, Spender, Time};
use crate::runtime::slices::wake_after_others;
use crate::runtime::timer::{Driven, start_driving};
use crate::storage::{Done, Receipt};

thread_local! {
    /// The queues whose actors run on this thread.
    static NEARBY: RefCell<HashMap<Name, Rc<RefCell<State>>>> = RefCell::default();
}

pub struct QueueActor(Rc<RefCell<State>>);

impl QueueActor {
    pub(super) fn new(
        handle: &Handle<Self>,
        lifecycle: Lifecycle<Self>,
        host: Arc<dyn QueueHost>,
    ) -> Self {
        let state = Rc::new(RefCell::new(State::new(handle, lifecycle, host)));
        NEARBY.with_borrow_mut(|queues| queues.insert(handle.name().clone(), Rc::clone(&state)));
        Self(state)
    }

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

    /// The same for [`Join`]. Returns the queue if it lives on this thread and has taken the waiter.
    pub fn join_nearby(name: &Name, waiter: &Waiter, lookup: Lookup) -> Option<Handle<Self>> {
        NEARBY.with_borrow(|queues| {
            let mut state =
                queues.get(name)?.try_borrow_mut().ok().filter(|state| !state.is_evicted())?;
            consumers::join(&mut state, waiter.clone(), lookup)
                .is_none()
                .then(|| state.handle().cloned())?
        })
    }
}

impl NamedActor for QueueActor {
    const ROLE: Role = Role::Queue;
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
        std::task::ready!(poll(&mut state, cx));
        NEARBY.with_borrow_mut(|queues| {
            // An evicted queue may already have been replaced.
            if queues.get(&state.stats.name).is_some_and(|known| Rc::ptr_eq(known, &self.0)) {
                queues.remove(&state.stats.name);
            }
            shrink(queues);
        });
        Poll::Ready(())
    }
}

/// Runs the timer and the background work. `Ready` means that the queue has retired.
fn poll(state: &mut State, cx: &mut std::task::Context<'_>) -> Poll<()> {
    let has_paged = state.page(cx);
    if has_paged || state.is_behind || state.background.is_some() {
        let has_more = background::work_in_background(state, cx);
        state.refresh();
        if has_paged || has_more || state.is_behind {
            wake_after_others(cx);
            return Poll::Pending;
        }
    }
    while !state.is_empty() {
        let deadline = state.next_deadline(state.runtime.clock.now());
        std::task::ready!(state.lifecycle.poll_deadline(deadline, &state.runtime, cx));
        state.refresh();
        if state.is_behind || state.paging.is_some() {
            wake_after_others(cx);
            return Poll::Pending;
        }
    }
    state.lifecycle.poll_retirement(&state.runtime, cx)
}

/// Declares each actor message, and what the queue's state does with its fields.
macro_rules! messages {
    ($($(#[$doc:meta])* $message:ident($($field:ident: $type:ty),*) => |$state:ident| $handle:expr;)+) => {$(
        $(#[$doc])*
        pub struct $message($(pub $type),*);

        impl Handler<ActorMessage<Self, $message>> for QueueActor {
            type Result = ();

            fn handle(&mut self, message: ActorMessage<Self, $message>, _: &mut Context<Self>) {
                let $message($($field),*) = message.content;
                let $state = &mut *self.0.borrow_mut();
                $handle;
            }
        }
    )+};
}

messages! {
    Execute(batch: Batch, done: oneshot::Sender<Executed>) => |state| _ = done.send(state.run(batch));
    /// A receipt in the answer means that the queue is busy. Ask again once it succeeds.
    Join(waiter: Waiter, lookup: Lookup, done: oneshot::Sender<Option<Receipt>>) => |state| _ = done.send(consumers::join(state, waiter, lookup));
    Leave(id: WaiterId) => |state| consumers::leave(state, id);
    /// The token keeps a stop from closing the journal before it has heard of this.
    PutBack(deliveries: Vec<Delivery>, _unfinished: TaskTrackerToken) => |state| consumers::put_back(state, deliveries);
    CheckIn(arrivals: Vec<Time>, disposal: Disposal, done: oneshot::Sender<CheckedIn>) => |state| _ = done.send(checkouts::check_in(state, &arrivals, disposal));
    Restore(entries: Vec<Entry>, was_closed: bool, done: oneshot::Sender<()>) => |state| { state.restore(entries, was_closed); _ = done.send(()) };
    RestoreRuns(runs: Vec<Arc<Run>>, done: oneshot::Sender<()>) => |state| { state.restore_runs(runs); _ = done.send(()) };
    TakeDeadLetters(most: usize, done: oneshot::Sender<Option<(Name, Replies, LastErrors)>>) => |state| _ = done.send(state.take_dead_letters(most));
    Retract(added: Added, done: oneshot::Sender<()>) => |state| { state.retract(added); _ = done.send(()) };
    /// The queue's journal has been fenced.
    Evict() => |state| state.evict();
    Damaged(deliveries: Vec<Delivery>) => |state| state.drop_damaged(deliveries);
    TakeStock(done: Done<Inventory>) => |state| _ = done.send(surveys::take_stock(state));
    Survey(shelf: Shelf, after: Position, most: usize, spender: Option<Spender>, done: Done<Slice>) => |state| _ = done.send(surveys::survey(state, shelf, after, most, spender));
    Extract(wanted: Extraction, done: Done<Extracted>) => |state| _ = done.send(surveys::extract(state, &wanted));
    RestoreBookmark(item: RunId, bookmark: Bookmark, done: oneshot::Sender<()>) => |state| { reading::restore(state, item, bookmark); _ = done.send(()) };
    NextErrand(done: oneshot::Sender<Option<Errand>>) => |state| _ = done.send(reading::next_errand(state));
    FinishErrand(errand: Errand, fill: Result<Fill, Refusal>) => |state| reading::finish_errand(state, errand, fill);
    StoreBookmark(urgency: Urgency, done: oneshot::Sender<Option<(Place, Receipt)>>) => |state| _ = done.send(reading::store(state, urgency));
    BookmarkStored(place: Place) => |state| reading::note_stored(state, place);
    /// The answer is false if the queue reads a stream again.
    ForgetBookmark(done: oneshot::Sender<bool>) => |state| _ = done.send(reading::forget(state));
    Locate(done: oneshot::Sender<Option<Place>>) => |state| _ = done.send(reading::locate(state));
    /// Moves the bookmark on from a place, and claims the messages up to an offset.
    MoveBookmark(from: Place, advance: Advance, claimed: Option<u64>, done: oneshot::Sender<Option<Receipt>>) => |state| _ = done.send(reading::advance(state, from, advance, claimed));
}
