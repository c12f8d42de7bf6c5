//! Eight seeded workers that fail, stall and die on 1,000 groups, while brokers are killed and stopped.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, RwLock};
use std::thread;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::support::files::Files;
use crate::support::line::Line;
use crate::support::log_lines::scramble;
use crate::support::{Address, Broker, Cluster, Launch, Site, Transport, patiently};

const WORKERS: u64 = 8;
const GROUPS: usize = 1000;
const JOBS: usize = 4;
const LEASE: Duration = Duration::from_millis(400);
/// A worker's clock and a broker's need not agree on when a lease ends.
const MARGIN: Duration = Duration::from_millis(50);

#[derive(Clone, Default)]
struct Group {
    /// How many of its jobs workers have tried to acknowledge, and how many for certain.
    acknowledging: usize,
    finished: usize,
    /// The take that has it for certain, and until when.
    holder: Option<(u64, Instant)>,
}

struct Shop {
    addresses: RwLock<Vec<Address>>,
    groups: Mutex<Vec<Group>>,
    /// A kill ends leases, so one that was asked for before this time may be over.
    uncertain_until: Mutex<Instant>,
    is_closed: AtomicBool,
}

struct Job {
    id: Value,
    group: usize,
    number: usize,
}

struct Worker<'a> {
    shop: &'a Shop,
    state: u64,
}

impl Worker<'_> {
    fn below(&mut self, bound: usize) -> usize {
        self.state += 1;
        scramble(self.state) as usize % bound
    }

    fn run(&mut self) {
        while !self.shop.is_closed.load(Relaxed) {
            let addresses = self.shop.addresses.read().unwrap().clone();
            if let Some(mut line) = Line::to(&addresses[self.below(addresses.len())]) {
                while !self.shop.is_closed.load(Relaxed) {
                    if self.work(&mut line).is_none() {
                        break;
                    }
                }
            }
            thread::sleep(Duration::from_millis(5));
        }
    }

    /// `None` if the worker has died, or lost its broker.
    fn work(&mut self, line: &mut Line) -> Option<()> {
        let before = Vec::from_iter(self.shop.groups.lock().unwrap().iter().map(|it| it.finished));
        let (asked, most) = (Instant::now(), 1 + self.below(5));
        let answer =
            line.post(&format!("q/take?max={most}&wait=50ms&lease={}ms", LEASE.as_millis()), "")?;
        let jobs =
            Vec::from_iter(answer["messages"].as_array().unwrap().iter().map(|message| Job {
                id: message["id"].clone(),
                group: message["headers"]["quintet.group"].as_str().unwrap().parse().unwrap(),
                number: message["body"].as_str().unwrap().parse().unwrap(),
            }));
        let take = self.state;
        self.check_and_hold(&jobs, &before, take, asked);
        for (at, job) in jobs.iter().enumerate() {
            match self.below(200) {
                0 => return None,
                1 => thread::sleep(LEASE + MARGIN),
                2..20 => {
                    self.let_go(&jobs[at..], take);
                    let ids = Vec::from_iter(jobs[at..].iter().map(|job| &job.id));
                    return line.post("q/nack", &json!({ "ids": ids }).to_string()).map(drop);
                }
                _ => {}
            }
            if jobs[at + 1..].iter().all(|later| later.group != job.group) {
                self.let_go(&jobs[at..=at], take);
            }
            self.note(job, |group| &mut group.acknowledging);
            if line.post("q/ack", &json!({ "ids": [job.id] }).to_string())?["settled"] == 0 {
                return Some(());
            }
            self.note(job, |group| &mut group.finished);
        }
        Some(())
    }

    /// `before` tells how many jobs of each group were finished when the take was `asked` for.
    fn check_and_hold(&self, jobs: &[Job], before: &[usize], take: u64, asked: Instant) {
        let mut groups = self.shop.groups.lock().unwrap();
        let is_certain = *self.shop.uncertain_until.lock().unwrap() < asked;
        for (at, &Job { group: name, number, .. }) in jobs.iter().enumerate() {
            let group = &mut groups[name];
            assert!(number >= before[name], "job {number} of group {name} came after a later one");
            match jobs[..at].iter().rfind(|earlier| earlier.group == name) {
                Some(earlier) => assert_eq!(number, earlier.number + 1, "in group {name}"),
                None => {
                    assert!(number <= group.acknowledging, "job {number} of group {name} overtook")
                }
            }
            // An answer that was long on its way may bring a lease that is over.
            let (now, end) = (Instant::now(), asked + LEASE - MARGIN);
            if is_certain && now < end {
                let is_held = group.holder.is_some_and(|(other, end)| other != take && now < end);
                assert!(!is_held, "group {name} is with two workers");
                group.holder = Some((take, end));
            }
        }
    }

    fn let_go(&self, jobs: &[Job], take: u64) {
        let mut groups = self.shop.groups.lock().unwrap();
        jobs.iter().for_each(|job| _ = groups[job.group].holder.take_if(|(own, _)| *own == take));
    }

    fn note(&self, job: &Job, count: fn(&mut Group) -> &mut usize) {
        let mut groups = self.shop.groups.lock().unwrap();
        let count = count(&mut groups[job.group]);
        *count = (*count).max(job.number + 1);
    }
}

impl Shop {
    fn progress(&self) -> usize {
        self.groups.lock().unwrap().iter().map(|group| group.acknowledging).sum()
    }

    /// Runs `replace`, during which no lease is certain if it `kills`.
    fn fault(&self, kills: bool, replace: impl FnOnce() -> Vec<Address>) {
        if kills {
            let mut groups = self.groups.lock().unwrap();
            *self.uncertain_until.lock().unwrap() = Instant::now() + Duration::from_hours(1);
            groups.iter_mut().for_each(|group| group.holder = None);
        }
        let addresses = replace();
        *self.addresses.write().unwrap() = addresses;
        if kills {
            *self.uncertain_until.lock().unwrap() = Instant::now();
        }
    }
}

/// Sets `is_closed` even if the test fails, so that the workers end.
struct Closing<'a>(&'a Shop);

impl Drop for Closing<'_> {
    fn drop(&mut self) {
        self.0.is_closed.store(true, Relaxed);
    }
}

/// `replace` ends the queue's owner in the given way, and returns where the brokers then listen.
fn play(first: Address, mut replace: impl FnMut(fn(Broker)) -> Vec<Address>) {
    let seed: u64 = std::env::var("QUINTET_SEED").map_or(1, |text| text.parse().unwrap());
    println!("seed {seed}");
    let shop = Shop {
        addresses: vec![first].into(),
        groups: vec![Group::default(); GROUPS].into(),
        uncertain_until: Instant::now().into(),
        is_closed: false.into(),
    };
    thread::scope(|scope| {
        let _closing = Closing(&shop);
        let workers = Vec::from_iter((0..WORKERS).map(|number| {
            let mut worker = Worker { shop: &shop, state: (seed * WORKERS + number) << 32 };
            scope.spawn(move || worker.run())
        }));
        let reach = |jobs| {
            patiently(&format!("{jobs} jobs to finish"), || {
                assert!(!workers.iter().any(|worker| worker.is_finished()));
                shop.progress() >= jobs
            });
        };
        for (fifths, kills) in (1..).zip([true, false, true, false]) {
            reach(GROUPS * JOBS * fifths / 5);
            shop.fault(kills, || replace(if kills { Broker::kill } else { Broker::stop }));
        }
        reach(GROUPS * JOBS);
        let counts =
            || Line::to(&shop.addresses.read().unwrap()[0])?.call("GET /v1/queues/q", &[], "");
        patiently("an empty queue", || counts().is_some_and(|counts| counts["bytes"] == 0));
    });
}

/// A group's jobs lie in pairs, so that one take may have several, and the next pair is close behind.
fn fill(site: &Site) -> Address {
    let mut http = site.http();
    http.patch("q", json!({ "ordered": true, "retry_delay": "5ms" })).ok();
    for first in (0..GROUPS).step_by(4) {
        for pair in ["0\n1", "2\n3"] {
            (first..first + 4).for_each(|group| http.put_in("q", &group.to_string(), pair));
        }
    }
    site.address("http").clone()
}

#[test]
fn groups_keep_their_order_through_kills() {
    let files = Files::new("data_dir = 'data'");
    let start = || files.given_to(Launch::serve(Transport::Unix)).start();
    let mut broker = Some(start());
    play(fill(broker.as_ref().unwrap()), |end| {
        broker.take().map(end);
        vec![broker.insert(start()).address("http").clone()]
    });
}

mod cluster {
    use super::*;
    use crate::support::Nats;

    #[test]
    #[ignore = "needs nats-server"]
    fn groups_keep_their_order_through_takeovers() {
        let mut cluster = Cluster::on(Nats::start(1), Transport::Unix, 3, "");
        play(fill(&cluster), |end| {
            end(cluster.remove(cluster.owner("q")));
            cluster.add(1);
            cluster.replicas.iter().map(|replica| replica.address("http").clone()).collect()
        });
    }
}
