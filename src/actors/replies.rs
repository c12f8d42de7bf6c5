//! Outcomes on their way to a client.

use std::rc::Rc;
use std::sync::Arc;

use super::core::Core;
use super::handle::Handle;
use super::memory::{Charge, Pool};
use super::queue::{PutBack, QueueActor};
use super::session::Session;
use crate::hooks::Hook;
use crate::model::{Custody, Delivery, Destination, DropReason, Entry, Kind, Name, Outcome, Time};
use crate::telemetry::Stats;
use crate::telemetry::traces::{self, Subject};

/// Outcomes in request order. Any message in them that is not [settled](Replies::settle) goes back
/// to its queue when this is dropped, so no failure on the way to the socket can lose it.
#[derive(Default)]
pub struct Replies {
    outcomes: Vec<Outcome>,
    cargo: Option<Cargo>,
}

/// Present if there are messages among the outcomes.
struct Cargo {
    origin: Origin,
    charge: Charge,
}

pub enum Origin {
    Queue(Handle<QueueActor>),
    /// A reply address, which cannot take a message back.
    Reply(Name, Arc<Core>),
}

impl Replies {
    /// `weight` is that of the messages in `outcomes`, which count as memory until they are settled.
    pub fn carrying(outcomes: Vec<Outcome>, weight: usize, origin: Origin, core: &Core) -> Self {
        Self {
            outcomes,
            cargo: Some(Cargo { origin, charge: core.memory.charge(Pool::Messages, weight) }),
        }
    }

    pub fn delivery(delivery: Delivery, origin: Origin, core: &Core) -> Self {
        let weight = delivery.entry.message.weight();
        Self::carrying(vec![Outcome::Delivered(delivery)], weight, origin, core)
    }

    pub fn outcomes(&self) -> &[Outcome] {
        &self.outcomes
    }

    /// The address that the messages were sent to, if there are any.
    pub fn address(&self) -> Option<&Name> {
        self.cargo.as_ref().map(|cargo| match &cargo.origin {
            Origin::Queue(queue) => queue.name(),
            Origin::Reply(address, _) => address,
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
            Origin::Queue(queue) => Some(queue.stats()),
            Origin::Reply(..) => None,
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
        if let Some(stats) = self.stats() {
            stats.delivered.add(delivered);
            core.metrics
                .queued_times
                .observe(settled().map(|delivery| now.since(delivery.entry.arrived)));
            if core.hooks.has(Hook::Deliver) {
                let messages = settled().map(|delivery| delivery.entry.message.clone()).collect();
                session.announce_deliveries(Destination::queue(address.clone()), messages);
            }
        }
        self.outcomes.drain(..count);
    }

    /// Lets all the messages go for good, although no consumer got them.
    pub(super) fn forget(self) {
        self.forget_or_delay(std::iter::repeat(true), Time::NEVER);
    }

    /// Lets those messages go for which `done` is true. The others go back, hidden until `until`.
    pub(super) fn forget_or_delay(mut self, mut done: impl Iterator<Item = bool>, until: Time) {
        self.outcomes.retain_mut(|outcome| {
            let stays = !done.next().unwrap_or(false);
            if let (Outcome::Delivered(delivery), true) = (outcome, stays) {
                delivery.entry.message.history_mut().not_before = until;
            }
            stays
        });
    }
}

fn deliveries(outcomes: &[Outcome]) -> impl Iterator<Item = &Delivery> {
    outcomes.iter().filter_map(|outcome| match outcome {
        Outcome::Delivered(delivery) => Some(delivery),
        _ => None,
    })
}

/// For outcomes that hold no message.
impl From<Vec<Outcome>> for Replies {
    fn from(outcomes: Vec<Outcome>) -> Self {
        Self { outcomes, cargo: None }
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
        let unsettled = self.outcomes.drain(..).filter_map(|outcome| match outcome {
            Outcome::Delivered(delivery)
                if matches!(delivery.custody, Custody::Removed | Custody::Leased) =>
            {
                Some(delivery)
            }
            _ => None,
        });
        let entries: Vec<_> = unsettled.collect();
        match origin {
            _ if entries.is_empty() => {}
            Origin::Queue(queue) => queue.tell(PutBack(entries)),
            Origin::Reply(_, core) => {
                core.metrics.drop_messages(DropReason::LateReply, entries.len())
            }
        }
    }
}
