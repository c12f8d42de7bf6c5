//! The actor for one queue.
//!
//! Other threads reach a queue through its mailbox. On its own thread the actor cannot be running
//! while the caller is, so a letter is handled on the spot, which spares two task switches.

mod batch;
mod bulk;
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
pub use line::{Ticket, Waiter};
use state::State;

use super::alarm::{Driven, start_driving};
use super::core::Core;
use super::handle::{Handle, Letter};
use super::registry::{Cache, Caches, Registry, Resident, Table, shrink};
use crate::model::{Delivery, Kind, Name};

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
                Some(mut state) => Ok(state.run(batch)),
                None => Err(batch),
            }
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
            queues.remove(&state.stats.name);
            shrink(queues);
        });
        Poll::Ready(())
    }
}

pub struct Run(pub Batch, pub oneshot::Sender<Executed>);

impl Handler<Letter<Self, Run>> for QueueActor {
    type Result = ();

    fn handle(&mut self, letter: Letter<Self, Run>, _: &mut Context<Self>) {
        let Run(batch, done) = letter.content;
        let _ = done.send(self.0.borrow_mut().run(batch));
    }
}

/// Is answered once the waiter has been served or stands in line.
pub struct Join(pub Waiter, pub oneshot::Sender<()>);

impl Handler<Letter<Self, Join>> for QueueActor {
    type Result = ();

    fn handle(&mut self, letter: Letter<Self, Join>, _: &mut Context<Self>) {
        let Join(waiter, done) = letter.content;
        self.0.borrow_mut().join(waiter);
        let _ = done.send(());
    }
}

pub struct Leave(pub Ticket);

impl Handler<Letter<Self, Leave>> for QueueActor {
    type Result = ();

    fn handle(&mut self, letter: Letter<Self, Leave>, _: &mut Context<Self>) {
        self.0.borrow_mut().leave(letter.content.0);
    }
}

pub struct PutBack(pub Vec<Delivery>);

impl Handler<Letter<Self, PutBack>> for QueueActor {
    type Result = ();

    fn handle(&mut self, letter: Letter<Self, PutBack>, _: &mut Context<Self>) {
        self.0.borrow_mut().put_back(letter.content.0);
    }
}
