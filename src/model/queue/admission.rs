//! The one decision on whether a queue admits a run of messages, and what that drops.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Queue;
use super::runs::Need;
use crate::model::rules::{Policy, WhenFull};
use crate::model::{Entry, Fetch, Message, Refusal, Run, Space, Time, Visits};

/// Roughly what a message takes in a journal besides its body.
pub const MESSAGE_OVERHEAD: usize = 32;

/// What a run of messages asks of a queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Demand {
    pub total: Space,
    /// The part that arrives delayed, and so cannot be dropped for the rest.
    delayed: Space,
    /// The largest body that is ready at once.
    largest_ready: usize,
    /// Some message outlasts its first read.
    is_reread: bool,
}

impl Demand {
    #[inline(always)]
    pub fn of(messages: &[Message]) -> Self {
        let mut demand = Self::default();
        demand.add_after(None, messages);
        demand
    }

    /// Headers that `messages` share with the `previous` one have been counted.
    #[inline(always)]
    pub fn add_after(&mut self, previous: Option<&Message>, messages: &[Message]) {
        let mut last = previous.and_then(Message::headers);
        for message in messages {
            let mut space = Space::of_one(message);
            if let Some(headers) = message.headers() {
                space.headers_size = headers.memory_size_beyond(last.replace(headers));
                space.memory_size += space.headers_size;
            }
            self.total = self.total + space;
            if message.delay().is_zero() {
                self.largest_ready = self.largest_ready.max(space.bytes);
            } else {
                self.delayed = self.delayed + space;
            }
            self.is_reread |= message.visits() != Visits::AtMost(1);
        }
    }

    /// The least that must fit in a queue that drops older ready messages for newer ones.
    fn peak(&self) -> Space {
        let messages = usize::from(self.total.messages > self.delayed.messages);
        self.delayed + Space { messages, bytes: self.largest_ready, ..Space::default() }
    }

    /// Whether it is one message, which a consumer that waits with `fetch` would remove at once.
    fn is_removed_by(&self, fetch: Fetch) -> bool {
        (self.total.messages, self.delayed.messages) == (1, 0)
            && (fetch == Fetch::Take || (fetch == Fetch::Read && !self.is_reread))
    }
}

/// What is left for a queue outside its own policy.
#[derive(Clone, Copy, Debug)]
pub struct Capacity<'a> {
    /// Bytes of memory.
    pub memory: usize,
    /// The most memory that one send could ever have.
    pub most_memory: usize,
    pub journal: Option<&'a JournalCapacity>,
    /// What the queue has promised to other sends.
    pub reserved: Space,
    /// How the first waiting consumer fetches.
    pub waiter: Option<Fetch>,
}

#[derive(Clone, Debug)]
pub struct JournalCapacity {
    /// Bytes, or why it takes none.
    pub available: Result<usize, Refusal>,
    /// The most that it would take at once if it were empty.
    pub most: usize,
}

/// The limits that a run need not meet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Waiver {
    None,
    /// All of them, because it met them when it reserved its place.
    Reserved,
    /// The queue's `max_length` and `max_bytes`, because the broker is stopping and the sender cannot
    /// be held back any longer. Memory and disk still apply.
    Policy,
    /// Memory, if it is one message that moves into a queue with none ready. However many copies its
    /// routes make, a consumer can then always get the next dead letter.
    FirstMove,
}

/// A queue's decision to accept some messages. It also says which older ones must go for them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Admission {
    /// Present if the oldest ready messages are dropped to keep the queue within these limits.
    trims_to: Option<Limits>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Limits {
    messages: usize,
    bytes: usize,
}

impl Limits {
    fn of(policy: &Policy) -> Self {
        Self {
            messages: policy.max_length.unwrap_or(usize::MAX),
            bytes: policy.max_bytes.unwrap_or(usize::MAX),
        }
    }

    fn hold(self, space: Space) -> bool {
        space.messages <= self.messages && space.bytes <= self.bytes
    }
}

impl Admission {
    /// Removes the next message that must go for a new one. Call this after each insertion, until it
    /// returns `None`.
    #[inline(always)]
    pub fn next_overflow(&self, queue: &mut Queue) -> Option<Entry> {
        self.trims_to.filter(|limits| !limits.hold(queue.space())).and_then(|_| queue.pop_oldest())
    }

    /// Whether messages must still go, which is so after `next_overflow` if the oldest is in a run.
    #[inline(always)]
    pub fn is_exceeded(&self, queue: &Queue) -> bool {
        self.trims_to.is_some_and(|limits| !limits.hold(queue.space())) && queue.depth() > 0
    }

    /// Removes the oldest run, if all of its messages must go before any other.
    pub fn next_overflowing_run(&self, queue: &mut Queue) -> Option<Arc<Run>> {
        let run = {
            let mut runs = queue.runs_for(Need::Oldest);
            let run = Arc::clone(runs.next()?);
            let without = queue.space()
                - Space { messages: run.len(), bytes: run.bytes as usize, ..Space::default() };
            let is_oldest = runs.next().is_none_or(|next| run.arrivals.last < next.arrivals.first);
            (!self.trims_to?.hold(without)
                && is_oldest
                && run.arrivals.last < queue.oldest_in_memory())
            .then_some(run)?
        };
        queue.remove_run(&run).then_some(run)
    }
}

impl Queue {
    /// Makes the oldest messages that a sink has set aside ready again, until `demand` fits beside
    /// those that stay hidden. So `drop-oldest` can drop them, and a destination that refuses
    /// everything does not keep senders out.
    pub fn recall_set_aside(&mut self, demand: &Demand, policy: &Policy, now: Time) {
        const MOST_PASSED: usize = 1024;
        while policy.when_full == WhenFull::DropOldest
            && !Limits::of(policy).hold(self.hidden_space() + demand.total)
            && let Some(hidden_sets) = &mut self.hidden_sets
            && let Some(mut entry) = hidden_sets.delayed.pop_refused(MOST_PASSED)
        {
            self.tally.remove(&entry);
            entry.message.history_mut().unhide(now);
            self.insert(entry);
        }
    }

    /// Decides whether the queue takes a whole run. A refusal drops nothing.
    ///
    /// `TooLarge` means that the run would not fit an empty queue or broker either.
    #[inline(always)]
    pub fn admit(
        &self,
        demand: &Demand,
        policy: Option<&Policy>,
        capacity: &Capacity<'_>,
        waiver: Waiver,
    ) -> Result<Admission, Refusal> {
        let drops = policy.filter(|policy| policy.when_full == WhenFull::DropOldest);
        let admission = Admission { trims_to: drops.map(Limits::of) };
        match self.check(demand, policy, capacity, waiver) {
            Ok(()) => Ok(admission),
            Err(refusal)
                if refusal.is_full()
                    && !self.is_front_cold()
                    && capacity.waiter.is_some_and(|fetch| demand.is_removed_by(fetch)) =>
            {
                Ok(admission)
            }
            Err(refusal) => Err(refusal),
        }
    }

    #[inline(always)]
    fn check(
        &self,
        demand: &Demand,
        policy: Option<&Policy>,
        capacity: &Capacity<'_>,
        waiver: Waiver,
    ) -> Result<(), Refusal> {
        match (policy, waiver) {
            (None, _) | (_, Waiver::Reserved) => {}
            (Some(policy), Waiver::None | Waiver::FirstMove) => {
                self.check_policy(demand, policy, capacity.reserved)?;
            }
            (Some(policy), Waiver::Policy) if demand.largest_ready > Limits::of(policy).bytes => {
                return Err(Refusal::TooLarge);
            }
            (Some(_), Waiver::Policy) => {}
        }
        match waiver {
            Waiver::Reserved => Ok(()),
            Waiver::FirstMove if demand.total.messages == 1 && self.depth() == 0 => {
                check_capacity(demand.total, &Capacity { memory: usize::MAX, ..*capacity })
            }
            _ => check_capacity(demand.total, capacity),
        }
    }

    #[inline(always)]
    fn check_policy(
        &self,
        demand: &Demand,
        policy: &Policy,
        reserved: Space,
    ) -> Result<(), Refusal> {
        let (staying, wanted) = match policy.when_full {
            WhenFull::Refuse => (self.space() + reserved, demand.total),
            WhenFull::DropOldest => (self.hidden_space(), demand.peak()),
        };
        let limits = Limits::of(policy);
        match (limits.hold(staying + wanted), limits.hold(wanted)) {
            (true, _) => Ok(()),
            (false, true) => Err(Refusal::QueueFull),
            (false, false) => Err(Refusal::TooLarge),
        }
    }
}

#[inline(always)]
fn check_capacity(space: Space, capacity: &Capacity<'_>) -> Result<(), Refusal> {
    let mut memory = space.memory_size;
    if let Some(journal) = capacity.journal {
        let stored =
            |space: Space| space.bytes + space.headers_size + space.messages * MESSAGE_OVERHEAD;
        if stored(space) > journal.most {
            return Err(Refusal::TooLarge);
        }
        if stored(space + capacity.reserved) > journal.available.clone()? {
            return Err(Refusal::DiskFull);
        }
        // The bodies and headers can be paged out.
        memory = memory.saturating_sub(space.bytes + space.headers_size);
    }
    if memory <= capacity.memory {
        Ok(())
    } else if space.messages > 1 && memory > capacity.most_memory {
        Err(Refusal::TooLarge)
    } else {
        Err(Refusal::Memory)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::model::Time;

    const AMPLE: Capacity = Capacity {
        memory: usize::MAX,
        most_memory: usize::MAX,
        journal: None,
        reserved: Space { messages: 0, bytes: 0, memory_size: 0, headers_size: 0 },
        waiter: None,
    };

    /// One for each word. Those in capitals are delayed.
    fn messages(words: &str) -> Vec<Message> {
        let message = |word: &str| {
            let mut message = Message::new(word.as_bytes());
            message.set_delay(Duration::from_secs(word.starts_with(char::is_uppercase).into()));
            message
        };
        words.split_whitespace().map(message).collect()
    }

    /// Sends `run` to a queue that holds `held`, and returns what that drops.
    fn send(
        policy: &Policy,
        capacity: &Capacity,
        held: &str,
        run: &str,
    ) -> Result<String, Refusal> {
        let mut queue = Queue::default();
        let insert = |queue: &mut Queue, mut message| {
            let entry = queue.receive(&mut message, Time(1));
            queue.insert(entry);
        };
        messages(held).into_iter().for_each(|message| insert(&mut queue, message));
        let admission =
            queue.admit(&Demand::of(&messages(run)), Some(policy), capacity, Waiver::None)?;
        let mut dropped = Vec::new();
        for message in messages(run) {
            insert(&mut queue, message);
            dropped.extend(std::iter::from_fn(|| admission.next_overflow(&mut queue)));
        }
        Ok(Vec::from_iter(dropped.iter().map(|entry| String::from_utf8_lossy(&entry.message.body)))
            .join(" "))
    }

    fn policy(when_full: WhenFull) -> Policy {
        Policy { max_length: Some(3), max_bytes: Some(6), when_full, ..Policy::default() }
    }

    #[test]
    fn drop_oldest_drops_only_ready_messages_and_only_if_that_helps() {
        for (held, run, expected) in [
            ("a b c", "d", Ok("a")),
            ("A", "b c d", Ok("b")),
            ("a b", "c d e f", Ok("a b c")),
            ("aa bb", "ccccc", Ok("aa bb")),
            ("a b c", "D E", Ok("a b")),
            ("a b", "toolong", Err(Refusal::TooLarge)),
            ("a", "B C D E", Err(Refusal::TooLarge)),
            ("A B C", "d", Err(Refusal::QueueFull)),
            ("AAAA b", "ccc", Err(Refusal::QueueFull)),
        ] {
            let dropped = send(&policy(WhenFull::DropOldest), &AMPLE, held, run);
            assert_eq!(dropped, expected.map(str::to_owned), "{run} into {held}");
        }
    }

    #[test]
    fn each_waiver_lifts_only_its_own_limits() {
        let queue = Queue::default();
        let policy = policy(WhenFull::Refuse);
        let admit = |run, memory, waiver| {
            let capacity = Capacity { memory, ..AMPLE };
            queue.admit(&Demand::of(&messages(run)), Some(&policy), &capacity, waiver).err()
        };
        assert_eq!(admit("a b c d", usize::MAX, Waiver::Policy), None);
        assert_eq!(admit("toolong", usize::MAX, Waiver::Policy), Some(Refusal::TooLarge));
        assert_eq!(admit("a", 0, Waiver::Policy), Some(Refusal::Memory));
        assert_eq!(admit("a", 0, Waiver::FirstMove), None);
        assert_eq!(admit("a b", 0, Waiver::FirstMove), Some(Refusal::Memory));
        assert_eq!(admit("a b c d", 0, Waiver::FirstMove), Some(Refusal::TooLarge));
    }

    #[test]
    fn a_refusing_queue_takes_a_run_whole_and_counts_its_reservations() {
        let refuse = policy(WhenFull::Refuse);
        assert_eq!(send(&refuse, &AMPLE, "a", "b c"), Ok(String::new()));
        assert_eq!(send(&refuse, &AMPLE, "a B", "c d"), Err(Refusal::QueueFull));
        assert_eq!(send(&refuse, &AMPLE, "", "a b c d"), Err(Refusal::TooLarge));
        let reserved = Capacity { reserved: Demand::of(&messages("x")).total, ..AMPLE };
        assert_eq!(send(&refuse, &reserved, "a", "b c"), Err(Refusal::QueueFull));
    }

    #[test]
    fn a_message_that_a_waiter_removes_needs_no_capacity_but_must_not_be_too_large() {
        let refuse = policy(WhenFull::Refuse);
        let waiting = |fetch| Capacity { memory: 0, waiter: Some(fetch), ..AMPLE };
        assert_eq!(send(&refuse, &waiting(Fetch::Take), "A B C", "d"), Ok(String::new()));
        assert_eq!(send(&refuse, &waiting(Fetch::Take), "", "D"), Err(Refusal::Memory));
        assert_eq!(send(&refuse, &waiting(Fetch::Take), "", "toolong"), Err(Refusal::TooLarge));
        assert_eq!(
            send(&refuse, &waiting(Fetch::Lease(Duration::MAX)), "", "d"),
            Err(Refusal::Memory)
        );
    }
}
