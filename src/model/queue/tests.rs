//! The queue against a naive model, under random operations on a simulated clock.

use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::model::{Digest, Hashing};
use crate::seeded;

#[derive(Clone, Copy, Debug)]
enum Lifetime {
    Visits(u64),
    Time(u64),
    Either(u64, u64),
    Both(u64, u64),
}

#[derive(Clone, Debug)]
enum Action {
    Push {
        body: u8,
        priority: u64,
        lifetime: Lifetime,
    },
    Fetch(Fetch),
    /// Takes this many messages, then returns them all.
    Borrow(usize),
    Has(u8),
    HasSame(u8),
    /// Leases this many messages, then gives them all back.
    Lease(usize),
    DropOldest,
    Remove(u8),
    Rest,
    /// Leaves the hashing half done.
    StartHashing,
    Sleep(u64),
}

/// Follows the words of the protocol manual, with no regard for speed.
#[derive(Debug)]
struct Naive {
    body: u8,
    priority: u64,
    lifetime: Lifetime,
    arrived: u64,
    visits: u64,
    number: usize,
}

impl Naive {
    fn is_over(&self, now: u64) -> bool {
        let visited = |n| self.visits >= n;
        let aged = |ms| now >= self.arrived + ms;
        match self.lifetime {
            Lifetime::Visits(n) => visited(n),
            Lifetime::Time(ms) => aged(ms),
            Lifetime::Either(n, ms) => visited(n) || aged(ms),
            Lifetime::Both(n, ms) => visited(n) && aged(ms),
        }
    }
}

fn message(body: u8, priority: u64, lifetime: Lifetime) -> Message {
    let (visits, ttl) = match lifetime {
        Lifetime::Visits(n) => (Visits::AtMost(n), None),
        Lifetime::Time(ms) => (Visits::Unlimited, Some(ms)),
        Lifetime::Either(n, ms) => (Visits::AtMost(n), Some(ms)),
        Lifetime::Both(n, ms) => (Visits::AtLeast(n), Some(ms)),
    };
    let mut message = Message::new(&[body][..]);
    message.priority = priority;
    message.set_visits(visits);
    message.set_ttl(ttl.map(Duration::from_millis));
    message
}

fn actions() -> impl Strategy<Value = Vec<Action>> {
    // Lifetimes are odd and sleeps even, so the nanoseconds that tell arrivals apart never matter.
    let visits = || 1..4u64;
    let ms = || (0..40u64).prop_map(|n| n * 2 + 1);
    let lifetime = prop_oneof![
        visits().prop_map(Lifetime::Visits),
        ms().prop_map(Lifetime::Time),
        (visits(), ms()).prop_map(|(n, ms)| Lifetime::Either(n, ms)),
        (visits(), ms()).prop_map(|(n, ms)| Lifetime::Both(n, ms)),
    ];
    let priority = prop_oneof![Just(1024), 0..6u64, Just(u64::MAX)];
    let action = prop_oneof![
        8 => (0..40u8, priority, lifetime)
            .prop_map(|(body, priority, lifetime)| Action::Push { body, priority, lifetime }),
        2 => Just(Action::Fetch(Fetch::Take)),
        3 => Just(Action::Fetch(Fetch::Read)),
        1 => (1..9usize).prop_map(Action::Borrow),
        1 => (0..40u8).prop_map(Action::Has),
        1 => (0..40u8).prop_map(Action::HasSame),
        1 => Just(Action::Rest),
        1 => Just(Action::StartHashing),
        1 => (1..9usize).prop_map(Action::Lease),
        2 => Just(Action::DropOldest),
        1 => (0..40u8).prop_map(Action::Remove),
        2 => (1..6u64).prop_map(|n| Action::Sleep(n * 2)),
    ];
    prop::collection::vec(action, 0..300)
}

/// In slices of about two messages.
fn hash_all(queue: &mut Queue, hashing: Hashing) {
    queue.start_hashing(hashing);
    let mut cursor = Some(Cursor::START);
    while let Some(from) = cursor {
        cursor = queue.hash_some(from, 500, |_| None);
    }
    assert!(!queue.has_unhashed());
}

fn check(actions: Vec<Action>) {
    let mut queue = Queue::default();
    let mut naive = Vec::<Naive>::new();
    let mut ms = 1;
    let time = |ms| Time::default() + Duration::from_millis(ms);
    let drain = std::iter::repeat_n(Action::Fetch(Fetch::Take), actions.len());
    for (number, action) in actions.into_iter().chain(drain).enumerate() {
        match action {
            Action::Push { body, priority, lifetime } => {
                let entry = queue.receive(&mut message(body, priority, lifetime), time(ms));
                queue.insert(entry);
                naive.push(Naive { body, priority, lifetime, arrived: ms, visits: 0, number });
                naive.sort_by_key(|held| held.priority);
            }
            Action::Fetch(fetch) => {
                let got = queue.fetch(fetch, time(ms));
                let expected = naive.first_mut().map(|front| {
                    front.visits += 1;
                    (front.body, fetch == Fetch::Take || front.is_over(ms))
                });
                if let Some((_, true)) = expected {
                    naive.remove(0);
                }
                assert_eq!(
                    got.map(|got| (got.entry.message.body[0], got.custody == Custody::Removed)),
                    expected
                );
            }
            Action::Borrow(count) => {
                let taken: Vec<_> =
                    (0..count).filter_map(|_| queue.fetch(Fetch::Take, time(ms))).collect();
                taken.into_iter().for_each(|delivery| queue.insert(delivery.entry));
            }
            Action::Has(body) => {
                hash_all(&mut queue, Hashing::Sha256);
                assert_eq!(
                    queue.has(&Digest::of(&[body])),
                    naive.iter().any(|held| held.body == body)
                );
            }
            Action::HasSame(body) => {
                hash_all(&mut queue, Hashing::Keyed);
                assert_eq!(
                    queue.has_same_body(&mut Message::new(&[body][..])),
                    naive.iter().any(|held| held.body == body)
                );
            }
            Action::Lease(count) => {
                let lease = Fetch::Lease(Duration::from_secs(1));
                let leased: Vec<_> =
                    (0..count).filter_map(|_| queue.fetch(lease, time(ms))).collect();
                assert_eq!(
                    (queue.counts().leased, queue.held()),
                    (count.min(naive.len()), naive.len())
                );
                for id in leased.iter().map(|delivery| delivery.entry.message.history().lease) {
                    let mut entry = queue.remove_leased(id).unwrap();
                    entry.message.history_mut().close_lease();
                    queue.insert(entry);
                    assert_eq!(queue.remove_leased(id), None);
                }
            }
            Action::DropOldest => {
                let oldest = (0..naive.len())
                    .min_by_key(|&at| naive[at].number)
                    .map(|at| naive.remove(at).body);
                assert_eq!(queue.pop_oldest().map(|entry| entry.message.body[0]), oldest);
            }
            Action::Remove(body) => {
                let unwanted = queue.peek().filter(|entry| entry.message.body[0] == body);
                let unwanted =
                    Vec::from_iter(unwanted.map(|entry| (entry.arrived, entry.message.priority)));
                let remove = |(arrived, priority)| {
                    queue.remove_arrivals(arrived..=arrived, priority..=priority)
                };
                let removed = Vec::from_iter(unwanted.into_iter().flat_map(remove));
                assert_eq!(removed.len(), naive.extract_if(.., |held| held.body == body).count());
            }
            Action::Rest => queue.stop_hashing_if_empty(),
            Action::StartHashing => {
                queue.start_hashing(Hashing::Keyed);
                queue.hash_some(Cursor::START, 500, |_| None);
            }
            Action::Sleep(span) => {
                ms += span;
                let over = naive.extract_if(.., |held| held.is_over(ms)).count();
                assert!(over == 0 || queue.next_deadline() <= time(ms), "the timer would be late");
                let mut expired = 0;
                while queue.next_deadline() <= time(ms) {
                    expired += queue.expire(time(ms), 1).len();
                }
                assert_eq!(expired, over);
                assert_eq!(queue.expire(time(ms), usize::MAX), []);
            }
        }
        assert_eq!((queue.depth(), queue.counts().bytes), (naive.len(), naive.len()));
        assert_eq!(queue.earliest_ready_time(), queue.oldest_arrival());
        let oldest = Some(queue.oldest_arrival()).filter(|&time| time != Time::NEVER);
        assert_eq!(
            oldest.map(|time| time.0 / 1_000_000),
            naive.iter().map(|held| held.arrived).min()
        );
    }
    assert_eq!((queue.memory_size(), queue.next_deadline()), (0, Time::NEVER));
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn agrees_with_a_naive_model(actions in actions()) {
        check(actions);
    }
}

fn queue_of(priorities: impl IntoIterator<Item = u64>) -> Queue {
    let mut queue = Queue::default();
    for priority in priorities {
        let mut message = Message::default();
        message.priority = priority;
        let entry = queue.receive(&mut message, Time(1));
        queue.insert(entry);
    }
    queue
}

#[test]
fn falling_priorities_share_chunks() {
    let queue = queue_of([0; 4].into_iter().chain((1..=100).rev()));
    assert!(queue.backlog.chunks() <= 104 / 2, "{}", queue.backlog.chunks());
}

#[test]
fn a_chunk_that_has_drained_still_counts() {
    let mut queue = queue_of([0; 4]);
    for _ in 0..3 {
        queue.fetch(Fetch::Take, Time(1));
    }
    assert_eq!(queue.memory_size() + queue.slack(), 4 * size_of::<Entry>());
}
