//! The one way into a queue.

use std::time::Duration;

use super::batch::Execution;
use super::state::State;
use crate::model::queue::{Admission, Capacity, Demand, Exemption};
use crate::model::{Message, Refusal, SendMode, Space};
use crate::runtime::slices::SLICE;

/// How long capacity stays reserved for a sender that never comes back.
const RESERVATION: Duration = Duration::from_secs(30);

impl State {
    /// Takes all of `messages`, or refuses them and leaves them as they are. Returns how many were
    /// not duplicates.
    #[inline(always)]
    pub(super) fn enqueue(
        &mut self,
        messages: &mut [Message],
        mode: SendMode,
        reservation: Option<u64>,
        run: &mut Execution,
    ) -> Result<usize, Refusal> {
        let demand = Demand::of(messages);
        let is_reserved = reservation.is_some_and(|id| self.use_reservation(id, demand.total));
        let exemption = if is_reserved { Exemption::Reserved } else { exemption_of(mode) };
        let is_unique = mode == SendMode::Unique && !self.runtime.allow_duplicates;
        if is_unique && !run.compares {
            return Err(Refusal::Memory);
        }
        if !run.compares {
            self.queue.stop_hashing_if_empty();
        }
        let admission = match (self.admit(&demand, exemption, run), &mut *messages) {
            (Ok(admission), _) => admission,
            // A duplicate needs no capacity.
            (Err(refusal), [only]) if is_unique && refusal.is_full() => {
                return if self.drop_duplicate(only, run) { Ok(0) } else { Err(refusal) };
            }
            (Err(refusal), _) => return Err(refusal),
        };
        let mut kept = 0;
        for message in messages {
            if !(is_unique && self.drop_duplicate(message, run)) {
                self.insert(message, admission, run);
                kept += 1;
            }
        }
        Ok(kept)
    }

    /// Promises to take a run that has yet to come.
    pub(super) fn reserve(
        &mut self,
        id: u64,
        demand: &Demand,
        mode: SendMode,
        run: &Execution,
    ) -> Result<(), Refusal> {
        self.admit(demand, exemption_of(mode), run)?;
        self.reservations.push((id, demand.total, run.now + RESERVATION));
        Ok(())
    }

    /// Takes `used` off a reservation, and ends that once nothing is left or nothing is sent. Returns
    /// whether there was such a reservation.
    fn use_reservation(&mut self, id: u64, used: Space) -> bool {
        let Some(at) = self.reservations.iter().position(|&(known, ..)| known == id) else {
            return false;
        };
        let (_, left, _) = &mut self.reservations[at];
        *left = *left - used;
        if left.messages == 0 || used.messages == 0 {
            self.reservations.swap_remove(at);
        }
        true
    }

    #[inline(always)]
    fn admit(
        &mut self,
        demand: &Demand,
        exemption: Exemption,
        run: &Execution,
    ) -> Result<Admission, Refusal> {
        if let Some(policy) = &self.policy {
            self.queue.recall_set_aside(demand, policy, run.now);
        }
        let reserved = self.reserved();
        let in_use = self.queue.memory_size() + reserved.memory_size + run.fetched;
        let capacity = Capacity {
            memory: run.ceiling.saturating_sub(in_use),
            most_memory: self.runtime.memory.largest_send(),
            journal: run.disk.as_ref().map(|disk| &disk.capacity),
            reserved,
            // Reserved messages will be served to the waiters first.
            waiter: (self.waiters.len() > reserved.messages)
                .then(|| self.waiters.first_fetch())
                .flatten(),
        };
        self.queue.admit(demand, self.policy.as_deref(), &capacity, exemption)
    }

    /// Counts the message as received and dropped, if the queue holds the same body.
    #[inline(always)]
    fn drop_duplicate(&mut self, message: &mut Message, run: &mut Execution) -> bool {
        let is_duplicate = self.queue.has_same_body(message);
        run.received += u64::from(is_duplicate);
        run.duplicates += usize::from(is_duplicate);
        is_duplicate
    }

    #[inline(always)]
    fn insert(&mut self, message: &mut Message, admission: Admission, run: &mut Execution) {
        if let Some(policy) = &self.policy
            && message.ttl().is_none()
        {
            message.set_ttl(policy.ttl);
        }
        if let Some(stamper) = &mut run.stamper {
            stamper.stamp(message);
        }
        let mut entry = self.queue.receive(message, run.now);
        run.taps.iter().for_each(|tap| tap.offer(&entry));
        if let Some(disk) = &mut run.disk {
            self.record_arrival(&mut entry, disk);
        }
        self.queue.insert(entry);
        run.received += 1;
        self.serve_waiters(run.now);
        while let Some(oldest) = admission.next_overflow(&mut self.queue) {
            run.overflow.push(oldest);
            // One large message, or a lowered limit, can push out millions. The rest go in slices.
            if run.overflow.len() > 4 * SLICE {
                (self.overflowing, self.is_behind) = (Some(Box::new(admission)), true);
                return;
            }
        }
        if self.queue.has_runs() && self.overflowing.is_none() && admission.is_exceeded(&self.queue)
        {
            // The oldest message is in a run. Sends go on while that is dropped or loaded.
            self.overflowing = Some(Box::new(admission));
        }
    }
}

#[inline(always)]
fn exemption_of(mode: SendMode) -> Exemption {
    match mode {
        SendMode::Stopping => Exemption::Policy,
        SendMode::Move => Exemption::FirstMove,
        _ => Exemption::None,
    }
}
