//! Outcomes on their way to a client.

use std::sync::Arc;

use super::core::Core;
use super::handle::Handle;
use super::memory::{Charge, Pool};
use super::queue::{PutBack, QueueActor};
use crate::model::{Delivery, DropReason, Entry, FrontEnd, Kind, Name, Outcome};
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

    /// Records that the first `count` outcomes have reached the client.
    pub fn settle(mut self, count: usize, by: FrontEnd, core: &Core) {
        let Some(cargo) = &self.cargo else { return };
        let now = core.clock.now();
        let deliveries = || {
            self.outcomes[..count].iter().filter_map(|outcome| match outcome {
                Outcome::Delivered(delivery) => Some(delivery),
                _ => None,
            })
        };
        let (mut delivered, mut removed) = (0, 0);
        for delivery in deliveries() {
            let Entry { arrived, message } = &delivery.entry;
            delivered += 1;
            removed += u64::from(delivery.removed);
            if let Some(trace) = message.trace() {
                let name = self.address().map_or("", |name| name.public());
                traces::delivered(
                    trace,
                    Subject { kind: Kind::Queue, name, size: message.body.len() },
                    by,
                    now.since(*arrived),
                );
            }
        }
        core.metrics.delivered[by].inc_by(delivered);
        core.metrics.consumed.inc_by(removed);
        if let Origin::Queue(queue) = &cargo.origin {
            queue.stats().delivered.add(delivered);
            core.metrics
                .queued_times
                .observe(deliveries().map(|delivery| now.since(delivery.entry.arrived)));
        }
        self.outcomes.drain(..count);
    }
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
            Outcome::Delivered(Delivery { entry, removed: true }) => Some(entry),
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
