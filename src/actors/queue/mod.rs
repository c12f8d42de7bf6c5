//! The actor for one queue.

mod batch;
mod line;

use std::sync::Arc;
use std::task::Poll;

use actix::{Actor, Context, Handler};
use tokio::sync::oneshot;

pub use batch::{Batch, Executed};
use line::{Claimed, Line};
pub use line::{Ticket, Waiter};

use super::alarm::{Driven, start_driving};
use super::core::Core;
use super::handle::{Handle, Letter, Tenure};
use super::memory::{Charge, Pool};
use super::registry::{Cache, Caches, Registry, Resident, Table};
use super::replies::{Origin, Replies};
use crate::model::queue::Queue;
use crate::model::{Destination, DropReason, Entry, Name, Time};
use crate::telemetry::Stats;

pub struct QueueActor {
    core: Arc<Core>,
    tenure: Tenure<Self>,
    stats: Arc<Stats>,
    queue: Queue,
    line: Line,
    charge: Charge,
}

impl QueueActor {
    /// Brings the queue up to the present, which it returns.
    fn catch_up(&mut self) -> Time {
        let now = self.core.clock.now();
        self.tenure.touch(now);
        if self.queue.next_deadline() <= now {
            let expired = self.queue.expire(now);
            self.core.metrics.drop_messages(DropReason::Expired, expired.len());
        }
        now
    }

    #[inline]
    fn serve_line(&mut self, now: Time, own: &Handle<Self>) {
        while self.line.len() > 0
            && self.queue.depth() > 0
            && let Some(waiter) = self.line.claim_first(|_| true)
        {
            self.hand_over(waiter, now, own);
        }
    }

    fn hand_over(&mut self, waiter: Claimed, now: Time, own: &Handle<Self>) {
        if let Some(delivery) = self.queue.fetch(waiter.fetch, now) {
            // If the waiter has gone after all, dropping the replies puts the message back.
            let _ = waiter.delivery.send(Replies::delivery(
                delivery,
                Origin::Queue(own.clone()),
                &self.core,
            ));
        }
    }

    fn publish_figures(&mut self) {
        self.charge.set(self.queue.weight());
        self.stats.depth.set(self.queue.depth());
        self.stats.consumers.set(self.line.len());
    }
}

impl Resident for QueueActor {
    fn new(handle: Handle<Self>, core: Arc<Core>) -> Self {
        Self {
            stats: Arc::clone(handle.stats()),
            tenure: Tenure::new(handle, core.clock.now()),
            queue: Queue::default(),
            line: Line::default(),
            charge: core.memory.charge(Pool::Messages, 0),
            core,
        }
    }

    fn destination(name: Name) -> Destination {
        Destination::Queue(name)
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
        while self.queue.depth() > 0 || self.line.len() > 0 {
            std::task::ready!(self.tenure.poll_deadline(
                self.queue.next_deadline(),
                &self.core,
                cx
            ));
            self.catch_up();
            self.publish_figures();
        }
        self.tenure.poll_retirement(&self.core, cx)
    }
}

/// Puts a consumer at the back of the line, and says so once it has been served or stands there.
pub struct Join(pub Waiter, pub oneshot::Sender<()>);

impl Handler<Letter<Self, Join>> for QueueActor {
    type Result = ();

    fn handle(
        &mut self,
        Letter { to, content: Join(waiter, done) }: Letter<Self, Join>,
        _: &mut Context<Self>,
    ) {
        let now = self.catch_up();
        self.line.join(waiter);
        self.serve_line(now, &to);
        self.publish_figures();
        let _ = done.send(());
    }
}

pub struct Leave(pub Ticket);

impl Handler<Letter<Self, Leave>> for QueueActor {
    type Result = ();

    fn handle(&mut self, letter: Letter<Self, Leave>, _: &mut Context<Self>) {
        self.catch_up();
        self.line.leave(letter.content.0);
        self.publish_figures();
    }
}

/// Messages that were taken and never reached their consumer.
pub struct PutBack(pub Vec<Entry>);

impl Handler<Letter<Self, PutBack>> for QueueActor {
    type Result = ();

    fn handle(&mut self, Letter { to, content }: Letter<Self, PutBack>, _: &mut Context<Self>) {
        for entry in content.0 {
            self.queue.put_back(entry);
        }
        let now = self.catch_up();
        self.serve_line(now, &to);
        self.publish_figures();
    }
}
