//! Outcomes on their way to a client.

use std::rc::Rc;
use std::sync::Arc;

use super::cluster::Loan;
use super::core::Core;
use super::handle::Handle;
use super::memory::{Charge, Pool};
use super::queue::{Added, Damaged, PutBack, QueueActor, Retract};
use super::session::Session;
use crate::hooks::Hook;
use crate::model::{
    Body, Custody, Delivery, Destination, DropReason, Entry, Kind, Name, Outcome, Refusal, Time,
};
use crate::storage::{self, Changes, Receipt, Request};
use crate::telemetry::Stats;
use crate::telemetry::traces::{self, Subject};

/// Outcomes in request order. Any message in them that is not [settled](Replies::settle) goes back
/// to its queue when this is dropped, so no failure on the way to the socket can lose it.
#[derive(Default)]
pub struct Replies {
    outcomes: Vec<Outcome>,
    cargo: Option<Cargo>,
    pending: Option<Box<Pending>>,
}

/// What the journal must do before the client may be told.
struct Pending {
    queue: Handle<QueueActor>,
    /// Also the messages that the queue must give up again if storing fails.
    stored: Option<(Receipt, Option<Added>)>,
    bodies: Option<Receipt<Vec<Option<Body>>>>,
}

/// Present if there are messages among the outcomes.
struct Cargo {
    origin: Origin,
    charge: Charge,
}

pub enum Origin {
    Queue(Handle<QueueActor>, Arc<Core>),
    /// A reply address, which cannot take a message back.
    Reply(Name, Arc<Core>),
    /// A queue on another replica.
    Peer(Name, Box<Loan>, Arc<Core>),
}

impl Replies {
    /// `weight` is that of the messages in `outcomes`, which count as memory until they are settled.
    pub fn carrying(outcomes: Vec<Outcome>, weight: usize, origin: Origin) -> Self {
        let (Origin::Queue(_, core) | Origin::Reply(_, core) | Origin::Peer(.., core)) = &origin;
        let charge = core.memory.charge(Pool::Replies, weight);
        Self { outcomes, cargo: Some(Cargo { origin, charge }), pending: None }
    }

    pub fn delivery(delivery: Delivery, origin: Origin) -> Self {
        let weight = delivery.entry.message.weight();
        Self::carrying(vec![delivery.into()], weight, origin)
    }

    pub(super) fn await_storage(
        &mut self,
        queue: Handle<QueueActor>,
        receipt: Receipt,
        added: Option<Added>,
    ) {
        self.pending(queue).stored = Some((receipt, added));
    }

    pub(super) fn await_bodies(
        &mut self,
        queue: Handle<QueueActor>,
        receipt: Receipt<Vec<Option<Body>>>,
    ) {
        self.pending(queue).bodies = Some(receipt);
    }

    fn pending(&mut self, queue: Handle<QueueActor>) -> &mut Pending {
        self.pending.get_or_insert_with(|| Box::new(Pending { queue, stored: None, bodies: None }))
    }

    /// Waits for the journal, and turns into refusals the outcomes that it has failed.
    pub(super) async fn confirm(&mut self) {
        let Some(Pending { queue, stored, bodies }) = self.pending.take().map(|pending| *pending)
        else {
            return;
        };
        if let Some((receipt, added)) = stored
            && let Err(refusal) = storage::answer(receipt).await
        {
            added.into_iter().for_each(|added| queue.tell(Retract(added)));
            self.replace(
                |outcome| {
                    matches!(outcome, Outcome::Done | Outcome::Affected(_) | Outcome::Has(true))
                },
                &refusal,
            );
        }
        let Some(receipt) = bodies else { return };
        let refusal = match storage::answer(receipt).await {
            Ok(bodies) => return self.fill_in(&queue, bodies),
            Err(refusal) => refusal,
        };
        let unread = self.replace(is_paged_out, &refusal);
        queue.tell(PutBack(unread.into_iter().filter_map(returnable).collect()));
    }

    /// Gives the paged-out messages their bodies. Those whose bodies are damaged are dropped, and
    /// the client gets an error in their place.
    pub(super) fn fill_in(&mut self, queue: &Handle<QueueActor>, bodies: Vec<Option<Body>>) {
        for (outcome, body) in
            self.outcomes.iter_mut().filter(|outcome| is_paged_out(outcome)).zip(bodies)
        {
            if let (Outcome::Delivered(delivery), Some(body)) = (outcome, body) {
                delivery.entry.message.body = body;
            }
        }
        let damaged = self.replace(is_paged_out, &Refusal::Damaged);
        if !damaged.is_empty() {
            queue.tell(Damaged(deliveries(&damaged).cloned().collect()));
        }
    }

    /// Returns the outcomes that were replaced.
    fn replace(&mut self, failed: impl Fn(&Outcome) -> bool, refusal: &Refusal) -> Vec<Outcome> {
        let failed = self.outcomes.iter_mut().filter(|outcome| failed(outcome));
        failed
            .map(|outcome| std::mem::replace(outcome, Outcome::Refused(refusal.clone())))
            .collect()
    }

    /// Puts the messages back, and refuses the requests that they answered.
    pub fn withheld(self, refusal: &Refusal) -> Self {
        let outcomes = self.outcomes.iter().map(|outcome| match outcome {
            Outcome::Delivered(_) => Outcome::Refused(refusal.clone()),
            other => other.clone(),
        });
        outcomes.collect::<Vec<_>>().into()
    }

    pub fn outcomes(&self) -> &[Outcome] {
        &self.outcomes
    }

    /// The address that the messages were sent to, if there are any.
    pub fn address(&self) -> Option<&Name> {
        self.cargo.as_ref().map(|cargo| match &cargo.origin {
            Origin::Queue(queue, _) => queue.name(),
            Origin::Reply(address, _) | Origin::Peer(address, ..) => address,
        })
    }

    pub fn weight(&self) -> usize {
        self.cargo.as_ref().map_or(0, |cargo| cargo.charge.bytes())
    }

    pub fn deliveries(&self) -> impl Iterator<Item = &Delivery> {
        deliveries(&self.outcomes)
    }

    pub(super) fn stats(&self) -> Option<&Stats> {
        match &self.cargo.as_ref()?.origin {
            Origin::Queue(queue, _) => Some(queue.stats()),
            Origin::Reply(..) | Origin::Peer(..) => None,
        }
    }

    /// Records that the first `count` outcomes have reached the client of `session`.
    pub fn settle(mut self, count: usize, session: &Rc<Session>) {
        let Some(address) = self.address() else { return };
        let (core, by) = (session.core(), session.front_end());
        let now = core.clock.now();
        let settled = || {
            deliveries(&self.outcomes[..count])
                .filter(|delivery| delivery.custody != Custody::Peeked)
        };
        let (mut delivered, mut removed) = (0, 0);
        for Delivery { entry: Entry { arrived, message }, custody } in settled() {
            delivered += 1;
            removed += u64::from(*custody == Custody::Removed);
            if let Some(trace) = message.trace() {
                let subject =
                    Subject { kind: Kind::Queue, name: address.public(), size: message.body.len() };
                traces::delivered(trace, subject, by, now.since(*arrived));
            }
        }
        core.metrics.delivered[by].inc_by(delivered);
        core.metrics.consumed.inc_by(removed);
        if core.hooks.has(Hook::Deliver) && !address.is_reply_address() {
            let messages = settled().map(|delivery| delivery.entry.message.clone()).collect();
            session.announce_deliveries(Destination::queue(address.clone()), messages);
        }
        self.tell_queue(count, now);
    }

    /// The queue's side of that, for outcomes that another replica has written.
    pub(super) fn settle_loan(mut self, count: usize) {
        if let Some(Cargo { origin: Origin::Queue(_, core), .. }) = &self.cargo {
            self.tell_queue(count.min(self.outcomes.len()), core.clock.now());
        }
    }

    #[inline]
    fn tell_queue(&mut self, count: usize, now: Time) {
        match self.cargo.as_mut().map(|cargo| &mut cargo.origin) {
            Some(Origin::Queue(queue, core)) => {
                let settled = || {
                    deliveries(&self.outcomes[..count])
                        .filter(|delivery| delivery.custody != Custody::Peeked)
                };
                queue.stats().delivered.add(settled().count() as u64);
                core.metrics
                    .queued_times
                    .observe(settled().map(|delivery| now.since(delivery.entry.arrived)));
            }
            Some(Origin::Peer(_, loan, _)) => loan.settled = count,
            Some(Origin::Reply(..)) | None => {}
        }
        self.record_removal(deliveries(&self.outcomes[..count]));
        self.outcomes.drain(..count);
    }

    /// Lets all the messages go for good, although no consumer got them.
    pub(super) fn forget(self) {
        self.forget_or_delay(std::iter::repeat(true), Time::NEVER);
    }

    /// Lets those messages go for which `done` is true. The others go back, hidden until `until`.
    pub(super) fn forget_or_delay(mut self, mut done: impl Iterator<Item = bool>, until: Time) {
        let gone: Vec<_> = (self.outcomes)
            .extract_if(.., |outcome| {
                let Outcome::Delivered(delivery) = outcome else { return true };
                delivery.entry.message.history_mut().not_before = until;
                done.next().unwrap_or(false)
            })
            .collect();
        self.record_removal(deliveries(&gone));
    }

    /// Only now does the journal hear that a message was taken, so a crash before this repeats it.
    fn record_removal<'a>(&self, deliveries: impl Iterator<Item = &'a Delivery>) {
        if let Some(Cargo { origin: Origin::Queue(queue, _), .. }) = &self.cargo
            && let Some(journal) = queue.journal()
        {
            let removed = deliveries.filter(|delivery| delivery.custody == Custody::Removed);
            let changes = Changes {
                removed: removed.map(|delivery| delivery.entry.arrived).collect(),
                ..Changes::default()
            };
            if !changes.is_empty() {
                journal.submit(Request::Write { queue: queue.name().clone(), changes, done: None });
            }
        }
    }
}

fn deliveries(outcomes: &[Outcome]) -> impl Iterator<Item = &Delivery> {
    outcomes.iter().filter_map(Outcome::delivery)
}

fn is_paged_out(outcome: &Outcome) -> bool {
    outcome.delivery().is_some_and(|delivery| delivery.entry.message.body.is_stored())
}

/// The delivery, if its queue must be told that it was not made.
fn returnable(outcome: Outcome) -> Option<Delivery> {
    match outcome {
        Outcome::Delivered(delivery)
            if matches!(delivery.custody, Custody::Removed | Custody::Leased) =>
        {
            Some(delivery)
        }
        _ => None,
    }
}

/// For outcomes that hold no message.
impl From<Vec<Outcome>> for Replies {
    fn from(outcomes: Vec<Outcome>) -> Self {
        Self { outcomes, cargo: None, pending: None }
    }
}

impl From<Outcome> for Replies {
    fn from(outcome: Outcome) -> Self {
        vec![outcome].into()
    }
}

impl Drop for Replies {
    fn drop(&mut self) {
        let Some(Cargo { origin, .. }) = self.cargo.take() else { return };
        let entries: Vec<_> = self.outcomes.drain(..).filter_map(returnable).collect();
        match origin {
            _ if entries.is_empty() => {}
            Origin::Queue(queue, _) => queue.tell(PutBack(entries)),
            // Dropping the loan has its owner put them back.
            Origin::Peer(..) => {}
            Origin::Reply(_, core) => {
                core.metrics.drop_messages(DropReason::LateReply, entries.len())
            }
        }
    }
}
