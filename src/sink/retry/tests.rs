//! The retry rules against a simulated queue and destination, on a simulated clock.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use proptest::prelude::*;

use super::round::MOST_REQUESTS;
use super::{Fate, Limits, Part, Retries, Round, Step};
use crate::model::rules::Policy;
use crate::model::{DropReason, Time};
use crate::sink::verdict::{Blame, RefusalKind};

const START: Time = Time(1 << 60);
const LATENCY: Duration = Duration::from_millis(5);

#[derive(Clone, Debug, Default)]
struct Record {
    id: usize,
    is_bad: bool,
    attempts: u32,
    refused_since: Option<Time>,
    due: Time,
}

impl Part for Vec<Record> {
    fn len(&self) -> usize {
        Vec::len(self)
    }

    fn split_off(&mut self, at: usize) -> Self {
        Vec::split_off(self, at)
    }

    fn take_one(&mut self, at: usize) -> Self {
        vec![self.remove(at)]
    }

    fn attempts(&self) -> u32 {
        self[0].attempts
    }

    fn refused_since(&self) -> Option<Time> {
        self.iter().filter_map(|record| record.refused_since).max()
    }
}

/// How the destination answers for a while.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Mood {
    Healthy,
    Down,
    /// Every other request gets a rate limit.
    Throttling,
    /// It times out on more records than this.
    Slow(usize),
    RefusingAll,
}

#[derive(Clone, Debug)]
struct Scenario {
    /// For each record, whether it is bad.
    records: Vec<bool>,
    /// Each with its length in milliseconds. The destination is healthy after the last.
    moods: Vec<(Mood, u64)>,
    refusal: RefusalKind,
    batch: usize,
    concurrency: usize,
    max_attempts: Option<u32>,
}

struct Request {
    round: Round<Vec<Record>>,
    part: Vec<Record>,
    sent: Time,
    number_in_round: usize,
}

/// What has happened to one record.
#[derive(Clone, Debug, Default)]
struct Trace {
    stored: usize,
    first_refused: Option<Time>,
    given_up: Option<DropReason>,
    was_refused_with_all: bool,
}

struct Simulation {
    scenario: Scenario,
    policy: Arc<Policy>,
    sink: Retries,
    now: Time,
    queue: BTreeMap<usize, Record>,
    /// By the time of their answers, and their numbers.
    in_flight: BTreeMap<(Time, usize), Request>,
    traces: Vec<Trace>,
    /// When each accepted request was sent, and when it was answered.
    acceptances: Vec<(Time, Time)>,
    requests: usize,
    delivery_order: Vec<usize>,
}

impl Simulation {
    fn new(scenario: Scenario) -> Self {
        let Scenario { batch, concurrency, max_attempts, refusal, .. } = scenario;
        let limits = Limits { batch, concurrency, timeout: Duration::from_secs(1) };
        let records = scenario.records.iter().enumerate();
        Self {
            policy: Policy { max_attempts, ..Policy::default() }.into(),
            sink: Retries::new(limits, refusal == RefusalKind::PartlyKept, 0.5),
            now: START,
            queue: records
                .map(|(id, &is_bad)| (id, Record { id, is_bad, ..Record::default() }))
                .collect(),
            in_flight: BTreeMap::new(),
            traces: vec![Trace::default(); scenario.records.len()],
            acceptances: Vec::new(),
            requests: 0,
            delivery_order: Vec::new(),
            scenario,
        }
    }

    /// A real clock never gives the same time twice either.
    fn tick(&mut self) -> Time {
        self.now = self.now + Duration::from_nanos(1);
        self.now
    }

    fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        while self.now < end && !(self.queue.is_empty() && self.in_flight.is_empty()) {
            if self.start_round() {
                continue;
            }
            let due = self.queue.values().map(|record| record.due).min().unwrap_or(Time::NEVER);
            let has_space = self.in_flight.len() < self.sink.pace.concurrency();
            let start =
                if has_space { due.max(self.sink.pace.paused_until()) } else { Time::NEVER };
            match self.in_flight.first_entry().filter(|first| first.key().0 <= start) {
                Some(first) => {
                    let ((time, _), request) = first.remove_entry();
                    self.now = self.now.max(time);
                    self.answer(request);
                }
                None => self.now = start,
            }
        }
    }

    fn start_round(&mut self) -> bool {
        let now = self.tick();
        if self.in_flight.len() >= self.sink.pace.concurrency()
            || self.sink.pace.paused_until() > now
        {
            return false;
        }
        let mut ready = self.queue.values().filter(|record| record.due <= now).peekable();
        let Some(due) = ready.peek().map(|first| first.due) else { return false };
        let batch = ready.take_while(|record| record.due == due).take(self.sink.pace.batch());
        let batch = Vec::from_iter(batch.cloned());
        batch.iter().for_each(|record| _ = self.queue.remove(&record.id));
        let round = Round::new(batch, Arc::clone(&self.policy), &mut self.sink, now);
        self.advance(round, 0);
        true
    }

    fn advance(&mut self, mut round: Round<Vec<Record>>, requests: usize) {
        loop {
            let now = self.tick();
            match round.next(&mut self.sink, now) {
                Some(Step::Send(part)) => {
                    assert!(requests < MOST_REQUESTS && now >= self.sink.pace.paused_until());
                    self.requests += 1;
                    // Answers overtake each other.
                    let answered = now + LATENCY * (1 + self.requests as u32 % 3);
                    let request = Request { round, part, sent: now, number_in_round: requests + 1 };
                    self.in_flight.insert((answered, self.requests), request);
                    return;
                }
                Some(Step::Settle(part, fate)) => self.settle(part, fate, None),
                None => return,
            }
        }
    }

    fn mood_at(&self, time: Time) -> Mood {
        let mut end = START;
        let mut moods = self.scenario.moods.iter();
        let current = moods.find(|(_, length)| {
            end = end + Duration::from_millis(*length);
            time < end
        });
        current.map_or(Mood::Healthy, |&(mood, _)| mood)
    }

    fn answer(&mut self, Request { mut round, part, sent, number_in_round }: Request) {
        let now = self.tick();
        let mood = self.mood_at(sent);
        let refusal = Blame::Refusal(self.scenario.refusal);
        let blame = match mood {
            Mood::Down => Some(Blame::Outage { retry_after: None }),
            Mood::Throttling if self.requests.is_multiple_of(2) => {
                Some(Blame::Outage { retry_after: None })
            }
            Mood::Slow(most) if part.len() > most => Some(Blame::NoAnswer),
            Mood::RefusingAll => Some(refusal),
            _ => part.iter().any(|record| record.is_bad).then_some(refusal),
        };
        let keeps_good =
            blame == Some(Blame::Refusal(RefusalKind::PartlyKept)) && mood != Mood::RefusingAll;
        for record in &part {
            let trace = &mut self.traces[record.id];
            if blame.is_none() || (keeps_good && !record.is_bad) {
                trace.stored += 1;
                self.delivery_order.push(record.id);
            }
            if blame == Some(refusal) {
                trace.first_refused.get_or_insert(now);
                trace.was_refused_with_all |= mood == Mood::RefusingAll;
            }
        }
        if let Some(blame) = blame {
            if let Some((part, fate)) = round.failed(part, blame, &mut self.sink, now) {
                self.settle(part, fate, Some(sent).filter(|_| blame == refusal));
            }
        } else {
            round.accepted(part.len(), &mut self.sink, now);
            self.acceptances.push((sent, now));
        }
        self.advance(round, number_in_round);
    }

    /// `refused` is when the part was sent, if it has just been refused.
    fn settle(&mut self, part: Vec<Record>, fate: Fate, refused: Option<Time>) {
        let is_alone = part.len() == 1;
        for mut record in part {
            let counts = match fate {
                Fate::Return => false,
                Fate::SetAside(how) => how.uses_attempt,
                Fate::GiveUp { .. } => true,
            };
            if counts {
                // The rule itself: refused, then another accepted, then sent again and refused.
                let first = self.traces[record.id].first_refused.unwrap();
                let again = refused.unwrap();
                assert!(
                    self.acceptances
                        .iter()
                        .any(|&(sent, answered)| first < sent && answered < again)
                );
                assert!(
                    is_alone
                        || matches!(fate, Fate::GiveUp { reason: DropReason::PartlyStored, .. })
                );
            }
            match fate {
                Fate::Return => {}
                Fate::SetAside(how) => {
                    assert!(how.until > self.now);
                    record.attempts += u32::from(how.uses_attempt);
                    record.refused_since = Some(how.refused_since);
                    record.due = how.until;
                }
                Fate::GiveUp { reason, .. } => {
                    self.traces[record.id].given_up = Some(reason);
                    continue;
                }
            }
            self.queue.insert(record.id, record);
        }
    }

    fn good_traces(&self) -> impl Iterator<Item = &Trace> {
        self.traces
            .iter()
            .zip(&self.scenario.records)
            .filter(|(_, is_bad)| !**is_bad)
            .map(|(it, _)| it)
    }
}

fn plain(records: impl IntoIterator<Item = bool>) -> Scenario {
    Scenario {
        records: records.into_iter().collect(),
        moods: Vec::new(),
        refusal: RefusalKind::Invalid,
        batch: 1000,
        concurrency: 1,
        max_attempts: None,
    }
}

fn scenarios() -> impl Strategy<Value = Scenario> {
    let stretch = (1..40usize, prop_oneof![Just(0.0), Just(0.1), Just(1.0)]);
    let stretch =
        stretch.prop_flat_map(|(size, bad)| prop::collection::vec(prop::bool::weighted(bad), size));
    let mood = prop_oneof![
        Just(Mood::Healthy),
        Just(Mood::Down),
        Just(Mood::Throttling),
        (1..20usize).prop_map(Mood::Slow),
        Just(Mood::RefusingAll),
    ];
    let refusals =
        [RefusalKind::Invalid, RefusalKind::PartlyKept, RefusalKind::TooLarge, RefusalKind::Other];
    (
        prop::collection::vec(stretch, 1..5),
        prop::collection::vec((mood, prop_oneof![1..100u64, 1..30_000u64]), 0..6),
        prop::sample::select(refusals.to_vec()),
        prop_oneof![Just(1), 2..200usize],
        1..9usize,
        prop::option::of(1..4u32),
    )
        .prop_map(|(stretches, moods, refusal, batch, concurrency, max_attempts)| Scenario {
            records: stretches.concat(),
            moods,
            refusal,
            batch,
            concurrency,
            max_attempts,
        })
}

proptest! {
    #![proptest_config(crate::seeded(192))]

    /// The simulation checks the rule for every attempt that is used, and the requests of each round.
    #[test]
    fn every_good_record_arrives_and_the_requests_are_bounded(scenario in scenarios()) {
        let count = scenario.records.len();
        let mut simulation = Simulation::new(scenario);
        simulation.run_for(Duration::from_secs(300));
        for trace in simulation.good_traces() {
            // Nothing can tell a good record from a bad one if it is refused both before and after a proof.
            prop_assert!(trace.stored > 0 || (trace.was_refused_with_all && trace.given_up.is_some()));
        }
        // A record that stays is repeated some forty times in these five minutes.
        prop_assert!(simulation.requests <= 200 + 45 * count, "{}", simulation.requests);
    }

    #[test]
    fn no_good_record_is_given_up_in_an_outage(mut scenario in scenarios(), at in 0..6usize, length in 1..100_000u64) {
        scenario.records.fill(false);
        scenario.moods.retain(|&(mood, _)| mood != Mood::RefusingAll);
        scenario.moods.insert(at.min(scenario.moods.len()), (Mood::RefusingAll, length));
        let mut simulation = Simulation::new(scenario);
        simulation.run_for(Duration::from_secs(400));
        prop_assert!(simulation.traces.iter().all(|trace| trace.stored == 1 && trace.given_up.is_none()));
    }
}

#[test]
fn later_records_pass_any_number_of_bad_ones_at_once() {
    let mut simulation = Simulation::new(plain((0..6001).map(|id| (1..=5000).contains(&id))));
    simulation.run_for(Duration::from_secs(2));
    assert!(simulation.good_traces().all(|trace| trace.stored == 1));
}

#[test]
fn a_few_bad_records_leave_the_others_in_order() {
    let mut simulation = Simulation::new(plain((0..2000).map(|id| [0, 400, 999].contains(&id))));
    simulation.run_for(Duration::from_secs(5));
    assert!(simulation.delivery_order.is_sorted() && simulation.delivery_order.len() == 1997);
    assert_eq!(simulation.traces.iter().filter(|trace| trace.given_up.is_some()).count(), 3);
}

#[test]
fn a_store_that_keeps_the_good_part_gets_it_twice_at_most() {
    let scenario = plain((0..3000).map(|id| id % 10 == 9));
    let mut simulation = Simulation::new(Scenario { refusal: RefusalKind::PartlyKept, ..scenario });
    simulation.run_for(Duration::from_secs(10));
    assert!(simulation.good_traces().all(|trace| trace.stored == 2));
    assert!(simulation.requests < 12, "{}", simulation.requests);
}

#[test]
fn repeats_stop_counting_when_fresh_batches_are_refused_too() {
    let moods = vec![(Mood::RefusingAll, 100), (Mood::Healthy, 100), (Mood::RefusingAll, 60_000)];
    let mut simulation = Simulation::new(Scenario { moods, batch: 1, ..plain([false; 100]) });
    simulation.run_for(Duration::from_secs(100));
    assert!(simulation.traces.iter().all(|trace| trace.stored == 1));
}

#[test]
fn batches_shrink_after_a_timeout_and_grow_back() {
    let moods = vec![(Mood::Slow(100), 2000)];
    let mut simulation = Simulation::new(Scenario { moods, ..plain([false; 20_000]) });
    simulation.run_for(Duration::from_millis(1900));
    assert!(simulation.sink.pace.batch() <= 200 && !simulation.delivery_order.is_empty());
    simulation.run_for(Duration::from_secs(5));
    assert_eq!(simulation.sink.pace.batch(), 1000);
    assert!(simulation.delivery_order.iter().copied().eq(0..20_000));
}

#[test]
fn a_message_that_never_gets_an_answer_is_given_up_by_the_policy() {
    let limits = Limits { batch: 1, concurrency: 1, timeout: Duration::from_secs(1) };
    let mut sink = Retries::new(limits, false, 0.5);
    let policy = Arc::new(Policy { max_attempts: Some(1), ..Policy::default() });
    let mut try_once = |record: &Record, is_accepted: bool, turn: u64| {
        let now = START + Duration::from_secs(20 * turn);
        let mut round = Round::new(vec![record.clone()], Arc::clone(&policy), &mut sink, now);
        let Some(Step::Send(part)) = round.next(&mut sink, now) else { panic!("nothing is sent") };
        if is_accepted {
            round.accepted(1, &mut sink, now);
            return None;
        }
        round.failed(part, Blame::NoAnswer, &mut sink, now).map(|(_, fate)| fate)
    };
    let mut poison = Record::default();
    let fates = Vec::from_iter((0..7).map(|turn| try_once(&poison, false, turn).unwrap()));
    let [returned @ .., Fate::SetAside(how)] = &fates[..] else { panic!("{fates:?}") };
    assert!(returned.iter().all(|fate| *fate == Fate::Return) && !how.uses_attempt);
    poison.refused_since = Some(how.refused_since);
    try_once(&Record::default(), true, 7);
    assert!(matches!(try_once(&poison, false, 8), Some(Fate::GiveUp { .. })));
}
