//! One batch, from its first request until each of its messages has a fate.
//!
//! A refused batch is first probed with single records, until one is accepted. With that proof it is
//! halved, until the bad records are alone. Whatever is left when the requests run out is set aside.

use std::cmp::Ordering;
use std::sync::Arc;
use std::time::Duration;

use super::shared::Retries;
use crate::model::queue::SetAside;
use crate::model::rules::Policy;
use crate::model::{DropReason, Time};
use crate::sink::verdict::{Blame, RefusalKind};

/// The batch itself, and 64 more.
pub(super) const MOST_REQUESTS: usize = 65;

/// How many records a thorough probing tries, and a quick one.
const THOROUGH_PROBES: usize = 16;
const QUICK_PROBES: usize = 2;

/// So many of a fresh batch's probes come from its front, which keeps its order.
const PROBES_IN_ORDER: usize = 4;

/// The shortest and the longest time for which a part is set aside, unless the queue's policy says.
const SHORTEST_DELAY: Duration = Duration::from_secs(1);
const LONGEST_DELAY: Duration = Duration::from_secs(10);

/// Some of a batch's messages, in order. It is never empty.
pub trait Part: Sized {
    fn len(&self) -> usize;
    /// Removes the messages from `at` on.
    fn split_off(&mut self, at: usize) -> Self;
    fn take_one(&mut self, at: usize) -> Self;
    /// How many attempts its first message has used.
    fn attempts(&self) -> u32;
    /// The latest time at which one of its messages was first refused.
    fn refused_since(&self) -> Option<Time>;
}

pub enum Step<P> {
    /// Its answer goes to [`Round::accepted`] or [`Round::failed`].
    Send(P),
    Settle(P, Fate),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// Back to the front of the queue, as it was.
    Return,
    SetAside(SetAside),
    GiveUp {
        reason: DropReason,
        refused_since: Time,
    },
}

pub struct Round<P> {
    /// Parts to send. The last comes first in the queue.
    pending: Vec<P>,
    /// What is left of a refused batch that is being probed.
    probed: Option<Probed<P>>,
    policy: Arc<Policy>,
    refused_since: Option<Time>,
    is_repeat: bool,
    /// Nothing has been learned of the batch in this round.
    is_untouched: bool,
    requests: usize,
    /// When the request in flight left, and whether a refusal of it would count.
    sent: Time,
    counts: bool,
}

struct Probed<P> {
    rest: P,
    done: usize,
    in_order: usize,
    most: usize,
}

impl<P: Part> Round<P> {
    /// `policy` is that of the batch's queue.
    pub fn new(batch: P, policy: Arc<Policy>, sink: &mut Retries, now: Time) -> Self {
        // Another replica's clock may have been ahead.
        let refused_since = batch.refused_since().map(|since| since.min(now));
        let mut round = Self {
            pending: Vec::new(),
            probed: None,
            policy,
            refused_since,
            is_repeat: refused_since.is_some(),
            is_untouched: true,
            requests: 0,
            sent: now,
            counts: false,
        };
        // Each repeat would store the good records again, so only the one that counts is sent.
        if sink.keeps_partial && round.is_repeat && !round.has_proof(sink) {
            round.start_probing(batch, sink, now);
        } else {
            round.pending.push(batch);
        }
        round
    }

    pub fn has_proof(&self, sink: &Retries) -> bool {
        self.refused_since.is_some_and(|since| sink.refusals.has_proof(since))
    }

    /// `None` ends the round.
    pub fn next(&mut self, sink: &mut Retries, now: Time) -> Option<Step<P>> {
        let has_proof = self.has_proof(sink);
        let may_send = sink.pace.paused_until() <= now && self.requests < MOST_REQUESTS;
        let part = match self.probed.take() {
            None => self.pending.pop()?,
            Some(probed) if has_proof || !may_send || probed.rest.len() == 1 => probed.rest,
            Some(probed) if probed.done == probed.most => {
                return Some(Step::Settle(probed.rest, self.set_aside(sink, now)));
            }
            Some(probed) => self.probed.insert(probed).take_probe(sink.chance()),
        };
        if !may_send {
            return Some(Step::Settle(part, self.interrupt(sink, now)));
        }
        self.requests += 1;
        self.sent = now;
        self.counts = has_proof;
        Some(Step::Send(part))
    }

    /// The destination has accepted a part of `size` messages.
    pub fn accepted(&mut self, size: usize, sink: &mut Retries, now: Time) {
        self.note_answer(sink, now);
        sink.pace.grow(size, now.since(self.sent));
        sink.refusals.note_acceptance(self.sent);
    }

    /// Returns the part with its fate, unless the round goes on with it.
    pub fn failed(
        &mut self,
        part: P,
        blame: Blame,
        sink: &mut Retries,
        now: Time,
    ) -> Option<(P, Fate)> {
        let retry_after = match blame {
            Blame::Refusal(kind) => return self.refused(part, kind, sink, now),
            Blame::Outage { retry_after } => retry_after,
            Blame::GatewayTimeout | Blame::NoAnswer => {
                sink.pace.shrink(part.len());
                None
            }
        };
        let chance = sink.chance();
        sink.pace.back_off(self.sent, now, retry_after, chance);
        let fate = if blame == Blame::NoAnswer && self.is_suspect(&part, sink) {
            self.refused_since.get_or_insert(now);
            match self.counts {
                true => self.use_attempt(&part, RefusalKind::Other, sink, now),
                false => self.set_aside(sink, now),
            }
        } else {
            self.interrupt(sink, now)
        };
        Some((part, fate))
    }

    /// Whether a part that got no answer is treated as refused. That costs the order in a long outage,
    /// so it is only for queues whose policy expects messages to fail.
    fn is_suspect(&self, part: &P, sink: &Retries) -> bool {
        part.len() == 1
            && self.policy.max_attempts.is_some()
            && (self.is_repeat || sink.pace.is_slowest())
    }

    fn refused(
        &mut self,
        mut part: P,
        kind: RefusalKind,
        sink: &mut Retries,
        now: Time,
    ) -> Option<(P, Fate)> {
        let is_whole_batch = self.is_untouched && self.probed.is_none();
        self.note_answer(sink, now);
        sink.refusals.note_refusal(self.share_of_time(sink, now));
        if self.refused_since.is_none() {
            self.refused_since = Some(now);
            sink.refusals.note_fresh_refusal(part.len());
        }
        if is_whole_batch && kind == RefusalKind::TooLarge {
            sink.pace.shrink(part.len());
        }
        let fate = match (part.len(), kind) {
            (1, _) if self.counts => self.use_attempt(&part, kind, sink, now),
            (_, RefusalKind::PartlyKept) if self.counts => {
                self.give_up(DropReason::PartlyStored, now)
            }
            (1, _) | (_, RefusalKind::PartlyKept) => self.set_aside(sink, now),
            _ if is_whole_batch && !self.has_proof(sink) => {
                self.start_probing(part, sink, now);
                return None;
            }
            (size, _) if self.may_split(sink, now) => {
                let second = part.split_off(size / 2);
                self.pending.extend([second, part]);
                return None;
            }
            _ => self.set_aside(sink, now),
        };
        Some((part, fate))
    }

    fn note_answer(&mut self, sink: &mut Retries, now: Time) {
        self.is_untouched = false;
        sink.pace.speed_up(self.sent);
        if self.is_repeat && self.requests > 1 {
            sink.refusals.pay_for_splitting(self.share_of_time(sink, now), now);
        }
    }

    /// How much of the sink's time the request has taken, given that others run beside it.
    fn share_of_time(&self, sink: &Retries, now: Time) -> Duration {
        now.since(self.sent) / sink.pace.concurrency() as u32
    }

    fn start_probing(&mut self, rest: P, sink: &mut Retries, now: Time) {
        let (in_order, most) = match (sink.refusals.start_probing(now), self.is_repeat) {
            (true, false) => (PROBES_IN_ORDER, THOROUGH_PROBES),
            (true, true) => (0, THOROUGH_PROBES),
            (false, false) => (0, QUICK_PROBES),
            (false, true) => (0, 0),
        };
        self.probed = Some(Probed { rest, done: 0, in_order, most });
    }

    /// Every part that waits keeps one request for itself, so a long stretch of good records is not
    /// held up by the bad ones before it.
    fn may_split(&self, sink: &Retries, now: Time) -> bool {
        self.has_proof(sink)
            && self.requests + self.pending.len() + 2 <= MOST_REQUESTS
            && (!self.is_repeat || sink.refusals.may_split_repeat(now))
    }

    /// A refusal has counted against `record`.
    fn use_attempt(&self, record: &P, kind: RefusalKind, sink: &mut Retries, now: Time) -> Fate {
        let attempts = record.attempts().saturating_add(1);
        let is_final = kind != RefusalKind::Other;
        if self.policy.max_attempts.map_or(is_final, |most| attempts >= most) {
            return self.give_up(
                if is_final { DropReason::Rejected } else { DropReason::MaxAttempts },
                now,
            );
        }
        let delay = match self.policy.backoff {
            Some(backoff) => backoff.after(attempts, sink.chance()),
            None => self.growing_delay(now),
        };
        Fate::SetAside(SetAside { uses_attempt: true, ..self.schedule(delay, sink, now) })
    }

    fn give_up(&self, reason: DropReason, now: Time) -> Fate {
        Fate::GiveUp { reason, refused_since: self.refused_since.unwrap_or(now) }
    }

    /// The fate of a part that cannot be sent just now. What the round has learned must not be lost,
    /// or frequent outages would keep it from ever finding a bad record.
    fn interrupt(&self, sink: &mut Retries, now: Time) -> Fate {
        if self.is_untouched { Fate::Return } else { self.set_aside(sink, now) }
    }

    fn set_aside(&self, sink: &mut Retries, now: Time) -> Fate {
        let delay = if self.has_proof(sink) { SHORTEST_DELAY } else { self.growing_delay(now) };
        Fate::SetAside(self.schedule(delay, sink, now))
    }

    fn growing_delay(&self, now: Time) -> Duration {
        (now.since(self.refused_since.unwrap_or(now)) / 2).clamp(SHORTEST_DELAY, LONGEST_DELAY)
    }

    fn schedule(&self, delay: Duration, sink: &mut Retries, now: Time) -> SetAside {
        let refused_since = self.refused_since.unwrap_or(now);
        let until = sink.refusals.schedule(refused_since, delay, now);
        SetAside { refused_since, until, uses_attempt: false }
    }
}

impl<P: Part> Probed<P> {
    /// Bad records come in stretches. So after those at the front it tries the last, and then others
    /// from all over.
    fn take_probe(&mut self, chance: f64) -> P {
        let last = self.rest.len() - 1;
        let at = match self.done.cmp(&self.in_order) {
            Ordering::Less => 0,
            Ordering::Equal => last,
            Ordering::Greater => (last as f64 * chance) as usize,
        };
        self.done += 1;
        self.rest.take_one(at)
    }
}
