//! Random operations of every kind, on a broker that is full to one of its limits.
//!
//! A new feature that holds memory or disk belongs in [`Player::play_one`].

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use serde_json::json;

use super::volume::Volume;
use super::{MIB, await_space, expect_within_promise, purge, send_otlp, stack_traces};
use crate::support::files::Files;
use crate::support::log_lines::{log_line, log_lines, scramble};
use crate::support::numbered::lines;
use crate::support::streams::OPEN_ROOMS;
use crate::support::wire::http::{Answer, Http, Taken};
use crate::support::wire::sqs;
use crate::support::{Broker, Cluster, Destination, Nats, Site, Transport, patiently};

const STEPS: usize = 400;
const QUEUES: [&str; 7] = ["logs", "jobs", "dead", "sunk", "capped", "reader", "errors"];
const SMALL_QUEUES: u64 = 60;

const POLICIES: &str = "queue = [
    { match = 'jobs', max_attempts = 2, dead_letter = 'dead', retry_delay = '50ms', ordered = true },
    { match = 'capped', max_length = 20000, when_full = 'drop-oldest' },
    { match = 'reader', from = 'room:logs', max_attempts = 2, dead_letter = 'dead' },
    { match = 'errors', from = 'room:logs', where = 'severity>=error' },
]
stream = [{ match = 'logs' }, { match = 'unread' }]\n";

/// A broker, or a cluster, with its limits.
trait Subject {
    fn site(&self) -> &Site;
    fn expect_within_promises(&self);
    /// Kills a broker, and starts another.
    fn crash(&mut self);
}

struct Single {
    broker: Option<Broker>,
    /// Without one it keeps everything in memory.
    volume: Option<Volume>,
    flags: String,
    max_memory: u64,
}

impl Subject for Single {
    fn site(&self) -> &Site {
        self.broker.as_ref().unwrap()
    }

    fn expect_within_promises(&self) {
        expect_within_promise(self.broker.as_ref().unwrap(), self.max_memory);
        self.volume.iter().for_each(Volume::expect_within_limit);
    }

    fn crash(&mut self) {
        if let Some(volume) = &self.volume {
            self.broker.take().unwrap().kill();
            self.broker = Some(volume.start(&self.flags));
        }
    }
}

struct Replicas {
    cluster: Cluster,
    max_memory: u64,
}

impl Subject for Replicas {
    fn site(&self) -> &Site {
        &self.cluster
    }

    fn expect_within_promises(&self) {
        self.cluster.replicas.iter().for_each(|it| expect_within_promise(it, self.max_memory));
        let stored = self.cluster.nats.stream("quintet_journal").0["state"]["bytes"].as_u64();
        let limit = self.cluster.replicas[0].metric("quintet_cluster_limit_bytes");
        assert!(stored.unwrap() <= limit + limit / 20, "{stored:?} of {limit}");
    }

    fn crash(&mut self) {
        self.cluster.remove(0).kill();
        self.cluster.add(1);
    }
}

struct Player {
    state: u64,
    leases: Vec<(String, Vec<Taken>)>,
    accepts: Arc<AtomicBool>,
}

impl Player {
    fn below(&mut self, bound: u64) -> u64 {
        self.state += 1;
        scramble(self.state) % bound
    }

    fn queue(&mut self) -> String {
        match QUEUES.get(self.below(9) as usize) {
            Some(name) => (*name).to_owned(),
            None => format!("small{}", self.below(SMALL_QUEUES)),
        }
    }

    fn stream(&mut self, action: &str) -> String {
        format!("/v1/rooms/{}/{action}", ["logs", "unread"][self.below(2) as usize])
    }

    fn play_one(&mut self, http: &mut Http) -> Answer {
        let queue = self.queue();
        let path = format!("/v1/queues/{queue}");
        let count = 1 + self.below(1000) as usize;
        match self.below(34) {
            0..=2 => http.post(&format!("{path}/batch"), log_lines(0..count)),
            3 => http.post(&format!("{path}/batch"), lines(0..count / 4 + 1)),
            4 => {
                http.post(&format!("{path}/batch?delay={}", 1 + self.below(3)), log_lines(0..count))
            }
            5 => http.post(&format!("{path}/batch?ttl=2&priority={count}"), log_lines(0..count)),
            6 => {
                http.keyed(&format!("{queue}/batch"), &self.state.to_string(), log_lines(0..count))
            }
            7 => send_otlp(http, &queue, &stack_traces(0..count / 100 + 1)),
            8..=12 => {
                let span = ["1", "1h"][self.below(2) as usize];
                let answer = http.post(&format!("{path}/take?max=1000&lease={span}"), "");
                if answer.status == 200 {
                    self.leases.push((path, answer.clone().messages()));
                }
                answer
            }
            13..=16 if !self.leases.is_empty() => {
                let open = self.leases.len() as u64;
                let at = self.below(open) as usize;
                let (path, leased) = self.leases.swap_remove(at);
                let action = ["ack", "nack", "nack?delay=2", "extend?lease=2", "nack?dead=true"]
                    [self.below(5) as usize];
                let ids = Vec::from_iter(leased.iter().map(|message| &message.id));
                http.post(&format!("{path}/{action}"), json!({ "ids": ids }).to_string())
            }
            17 => http.post(&format!("{path}/move?max={}&to=moved", 3 * count), ""),
            18 => {
                let accepts = self.below(4) == 0;
                self.accepts.store(accepts, Relaxed);
                http.get(&format!("{path}/messages?max=100"))
            }
            19..=21 => http.post(&self.stream("batch"), log_lines(0..count * count / 500 + 1)),
            22 => http.get(&self.stream("messages?max=10000&where=severity%3Ddebug")),
            23 => http.post("/v1/queues/reader/seek?to=earliest", ""),
            24 => http.post(&format!("{path}/batch?group={}", count % 3), log_lines(0..count)),
            25 => http.get(&format!("{path}/messages?max=1000&where=severity%3Derror")),
            26 => http.delete(&format!("{path}/messages?where=severity%3Ddebug")),
            27 => http.post(&format!("{path}/move?to=moved&where=severity%3Dwarn"), ""),
            28 => http.patch(&queue, json!({ "lease": format!("{count}s") })),
            29 => {
                let entry = |at| json!({ "MessageBody": log_line(at), "MessageDeduplicationId": if count < 300 { format!("{count}-{at}") } else { String::new() } });
                http.sqs("SendMessageBatch", &queue, sqs::entries((0..count / 10 + 1).map(entry)))
            }
            30 => {
                // Celery exits if a receive fails, however full the broker is.
                let received = http.receive(&queue, 0);
                match received.is_empty() {
                    true => http.sqs("ListQueues", &queue, json!({})),
                    false => http.delete_messages(&queue, &received),
                }
            }
            31 => http.sqs("TagQueue", "jobs", json!({ "Tags": { "size": "x".repeat(count) } })),
            _ => http.post(&format!("{path}/take?max={}", count / 10 + 1), ""),
        }
    }

    /// Sends until the broker is full. With `leases`, it leases the messages too, so that they stay in memory.
    fn fill(&mut self, site: &Site, leases: bool) {
        let mut http = site.http();
        let mut refusals = 0;
        while refusals < 10 {
            let queue = self.queue();
            let mut status =
                http.post(&format!("/v1/queues/{queue}/batch"), log_lines(0..1000)).status;
            if self.below(4) == 0 {
                status = status.max(http.post(&self.stream("batch"), log_lines(0..1000)).status);
            }
            if leases {
                status = status.max(super::lease(&mut http, &queue).status);
            }
            assert!([200, 429].contains(&status), "{status}");
            refusals += usize::from(status == 429);
        }
    }
}

fn all_queues() -> impl Iterator<Item = String> {
    let named = QUEUES.into_iter().chain(["moved"]).map(str::to_owned);
    named.chain((0..SMALL_QUEUES).map(|number| format!("small{number}")))
}

/// `start` gets the flag for the configuration. `leases` fills the memory with them.
fn play<S: Subject>(seed: u64, leases: bool, start: impl FnOnce(String) -> S) {
    let seed = std::env::var("QUINTET_SEED").map_or(seed, |text| text.parse().unwrap());
    println!("seed {seed}");
    let accepts = Arc::new(AtomicBool::new(false));
    let mut player =
        Player { state: seed << 32, leases: Vec::new(), accepts: Arc::clone(&accepts) };
    let destination = Destination::start(move |request| {
        let refusal = if request.body.len().is_multiple_of(2) { "503 No" } else { "500 No" };
        if accepts.load(Relaxed) { "202 Accepted" } else { refusal }.to_owned()
    });
    let sink = destination.sink("http", "").replace("queue:logs", "queue:sunk");
    let files = Files::new([POLICIES, OPEN_ROOMS, &sink].concat());
    let mut subject = start(format!("--config {}", files.path("quintet.toml")));

    player.fill(subject.site(), leases);
    for step in 1..=STEPS {
        let answer = player.play_one(&mut subject.site().http());
        assert!([200, 413, 429, 503].contains(&answer.status), "{answer:?}");
        if step % 20 == 0 {
            subject.expect_within_promises();
        }
        if step % 150 == 0 {
            subject.crash();
            player.fill(subject.site(), leases);
        }
    }

    // Half of the queues are emptied by a purge, and the others by taking all that is ready.
    let site = subject.site();
    for queue in all_queues().step_by(2) {
        while !site.http().take(&queue, "max=1000").is_empty() {}
    }
    patiently("every queue to be empty", || {
        all_queues().map(|it| purge(site, &it)).sum::<u64>() == 0
    });
    await_space(site);
    subject.expect_within_promises();
}

fn single(max_memory: u64, volume: Option<u64>, config: &str) -> Single {
    let flags = format!("--max-memory {max_memory} --threads 2 {config}");
    let volume = volume.map(Volume::new);
    let broker = volume.as_ref().map_or_else(|| Broker::start(&flags), |it| it.start(&flags));
    Single { broker: Some(broker), volume, flags, max_memory }
}

fn replicas(max_memory: u64, store: &str, config: &str) -> Replicas {
    let flags = format!("--max-memory {max_memory} {config}");
    Replicas {
        cluster: Cluster::on(Nats::with_store(store), Transport::Tcp, 2, &flags),
        max_memory,
    }
}

#[test]
fn with_memory_full_and_no_disk() {
    play(1, false, |config| single(16 * MIB, None, &config));
}

#[test]
#[ignore = "needs unshare"]
fn with_a_full_volume() {
    play(2, false, |config| single(32 * MIB, Some(8 * MIB), &config));
}

#[test]
#[ignore = "needs unshare"]
fn with_memory_full_of_leases() {
    play(3, true, |config| single(16 * MIB, Some(256 * MIB), &config));
}

mod cluster {
    use super::*;

    #[test]
    #[ignore = "needs nats-server"]
    fn with_a_full_store() {
        play(4, false, |config| replicas(32 * MIB, "16MB", &config));
    }

    #[test]
    #[ignore = "needs nats-server"]
    fn with_memory_full_of_leases() {
        play(5, true, |config| replicas(32 * MIB, "1GB", &config));
    }
}
