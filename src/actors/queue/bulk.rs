//! Which code carries out each operation, and the operations that work on many messages at once.

use std::time::Duration;

use super::batch::Run;
use super::state::State;
use crate::model::{
    Custody, Delivery, DropReason, Fetch, LeaseId, Message, Op, Outcome, Refusal, SendMode,
    Settlement, Space, Time,
};

/// One operation fetches no more once it has this many bytes.
const GATHER_BUDGET: usize = 4 << 20;

/// How long room is kept for a sender that never comes back.
const RESERVATION: Duration = Duration::from_secs(30);

impl State {
    /// Carries out one operation. Returns false if it is handed back.
    #[inline(always)]
    pub(super) fn apply(&mut self, op: &mut Op, run: &mut Run) -> bool {
        let outcome = match op {
            Op::Send(message, mode) => return self.send(message, *mode, run),
            Op::Fetch(fetch, wait) => return self.fetch(*fetch, *wait, run),
            Op::Gather(fetch, most) => return self.gather(*fetch, *most, false, run),
            Op::GatherMore(fetch, most) => return self.gather(*fetch, *most, true, run),
            Op::Peek(_) if self.gather_budget() == 0 => Outcome::Refused(Refusal::Memory),
            Op::Peek(most) => {
                let budget = self.gather_budget();
                for entry in self.queue.peek().take(*most) {
                    run.fetched += entry.message.loaded_weight();
                    run.outcomes
                        .push(Delivery { entry: entry.clone(), custody: Custody::Peeked }.into());
                    if run.fetched >= budget {
                        break;
                    }
                }
                return true;
            }
            Op::SendAll(messages, mode, reservation) => {
                let result = self.send_all(messages, *mode, *reservation, run);
                run.outcomes.push(result.clone().map_or_else(Outcome::Refused, Outcome::Affected));
                return result.is_ok();
            }
            Op::Reserve(number, space) => {
                let reserved = self.check_room(*space, run);
                self.reservations.extend(reserved.is_ok().then_some((
                    *number,
                    *space,
                    run.now + RESERVATION,
                )));
                reserved.into()
            }
            Op::Settle(ids, settlement) => {
                run.must_store |= !matches!(settlement, Settlement::Extend(_));
                Outcome::Affected(self.settle(ids, *settlement, run.now))
            }
            Op::Has(_) if !self.can_afford_hashing() => Outcome::Refused(Refusal::Memory),
            Op::Has(digest) => {
                // A client may take a yes for a confirmation.
                let has = self.queue.has(digest);
                run.must_store |= has;
                Outcome::Has(has)
            }
            Op::Count => Outcome::Counts(self.queue.counts()),
            Op::Purge => {
                run.must_store = true;
                let purged = self.queue.remove_where(|_| true);
                let count = purged.len();
                self.drop_entries(purged, DropReason::Purged);
                Outcome::Affected(count)
            }
        };
        run.outcomes.push(outcome);
        true
    }

    /// Bodies that are paged out take memory on their way to the client.
    fn gather_budget(&self) -> usize {
        GATHER_BUDGET.min(self.core.memory.room_for_consumers())
    }

    #[inline(never)]
    fn gather(&mut self, fetch: Fetch, most: usize, has_one: bool, run: &mut Run) -> bool {
        // A lease takes memory until it is settled.
        if matches!(fetch, Fetch::Lease(_))
            && !has_one
            && self.queue.counts().leased > 0
            && self.core.memory.room_for_consumers() == 0
        {
            run.outcomes.push(Outcome::Refused(Refusal::Memory));
            return true;
        }
        let (first, budget) = (run.outcomes.len(), self.gather_budget().max(1));
        while let Some(front) = self.queue.front()
            && run.outcomes.len() - first < most
            && run.fetched < budget
        {
            // A message that may kill its worker goes alone, so that it costs no other an attempt.
            let alone = matches!(fetch, Fetch::Lease(_)) && front.message.history().suspect;
            if alone && (has_one || run.outcomes.len() > first) {
                break;
            }
            self.fetch(fetch, Duration::ZERO, run);
            if alone {
                break;
            }
        }
        true
    }

    /// Returns how many messages were no duplicates.
    #[inline(never)]
    fn send_all(
        &mut self,
        messages: &mut [Message],
        mode: SendMode,
        reservation: Option<u64>,
        run: &mut Run,
    ) -> Result<usize, Refusal> {
        let reserved = self
            .reservations
            .extract_if(.., |&mut (number, ..)| Some(number) == reservation)
            .count()
            > 0;
        self.check_hashing(mode)?;
        let mut taker = None;
        if !reserved && let Err(refusal) = self.check_room(Space::of(messages), run) {
            let [only] = messages else { return Err(refusal) };
            if self.is_duplicate(only, mode, run) {
                return Ok(0);
            }
            taker = Some(self.taker_for(only).ok_or(refusal)?);
        }
        let mut kept = 0;
        for message in messages {
            if taker.is_some() || !self.is_duplicate(message, mode, run) {
                self.admit(message, taker.take(), run);
                kept += 1;
            }
        }
        Ok(kept)
    }

    #[inline(never)]
    fn settle(&mut self, ids: &[LeaseId], settlement: Settlement, now: Time) -> usize {
        let delay = match settlement {
            Settlement::Extend(span) => {
                return ids.iter().filter(|&&id| self.queue.extend_lease(id, now + span)).count();
            }
            Settlement::Nack(delay) => Some(delay),
            Settlement::Ack => None,
        };
        let entries: Vec<_> = ids.iter().filter_map(|&id| self.queue.end_lease(id)).collect();
        let count = entries.len();
        match delay {
            Some(delay) => {
                self.retry(entries, Some(delay), now);
                self.pass_time(now);
            }
            None => {
                self.record_removal(&entries);
                self.core.metrics.consumed.inc_by(count as u64);
            }
        }
        count
    }
}
