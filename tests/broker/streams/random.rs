//! Seeded appends, takes, seeks, trims, kills and takeovers, checked against a model.

use super::{Durable, delete_history, seek};
use crate::support::files::Files;
use crate::support::log_lines::{log_line, log_lines, scramble};
use crate::support::streams::{expect_history, extent, is_error, reader, stream};
use crate::support::wire::http::{Answer, bodies, request};
use crate::support::{Broker, Cluster, Nats, Site, Transport, wait_for};

/// The second one gets only the errors.
const READERS: [&str; 2] = ["all", "errors"];

fn config() -> String {
    stream("max_disk = '1MiB'")
        + &reader("all", "")
        + &reader("errors", "where = 'severity>=error'")
}

trait Subject {
    fn site(&self) -> &Site;
    /// Ends a broker, and starts another.
    fn replace(&mut self, which: usize, how: fn(Broker));
}

impl Subject for Durable {
    fn site(&self) -> &Site {
        self
    }

    fn replace(&mut self, _: usize, how: fn(Broker)) {
        self.restart(how);
    }
}

impl Subject for Cluster {
    fn site(&self) -> &Site {
        self
    }

    fn replace(&mut self, which: usize, how: fn(Broker)) {
        how(self.remove(which % self.replicas.len()));
        self.add(1);
    }
}

struct Game<S> {
    subject: S,
    state: u64,
    /// The next offset of the stream, and for each reader the first that it has not acknowledged.
    next: usize,
    positions: [usize; 2],
}

impl<S: Subject> Game<S> {
    fn below(&mut self, bound: usize) -> usize {
        self.state += 1;
        scramble(self.state) as usize % bound
    }

    /// Repeats a request while its slot is without an owner.
    fn call(&self, request: &[u8]) -> Answer {
        wait_for("an owner", || {
            let mut http = self.subject.site().http();
            http.send(request);
            Some(http.answer()).filter(|answer| answer.status != 503)
        })
    }

    fn crash(&mut self) {
        let which = self.below(3);
        let how = [Broker::kill, Broker::kill, Broker::stop][self.below(3)];
        self.subject.replace(which, how);
        self.call(&request("GET /v1/rooms/logs", &[], "")).ok();
    }

    /// If it `crashes` with the request under way, only the key tells whether that was stored.
    fn append(&mut self, crashes: bool) {
        let most = [3, 100, 4000][self.below(3)];
        let end = self.next + 1 + self.below(most);
        let key = format!("Idempotency-Key: {}", self.state);
        let request = request("POST /v1/rooms/logs/batch", &[&key], log_lines(self.next..end));
        if crashes {
            let mut http = self.subject.site().http();
            http.send(&request);
            self.crash();
        }
        match self.call(&request) {
            Answer { status: 200, .. } => self.next = end,
            refusal => _ = refusal.fails(429, "full"),
        }
    }

    /// Returns whether there was anything.
    fn consume(&mut self, index: usize, crashes: bool) -> bool {
        let (queue, most) = (READERS[index], 1 + self.below(1000));
        let line = format!("POST /v1/queues/{queue}/take?lease=1h&max={most}");
        let leased = self.call(&request(&line, &[], "")).messages();
        let mut due = (self.positions[index]..self.next).filter(|it| index == 0 || is_error(it));
        let mut position = self.positions[index];
        for body in bodies(&leased) {
            let number = due.next().expect("no more than was appended");
            assert_eq!(body, log_line(number), "{queue} should get {number}");
            position = number + 1;
        }
        assert!(!leased.is_empty() || due.next().is_none(), "{queue} gets nothing");
        if crashes {
            self.crash();
        }
        let mut http = self.subject.site().http();
        match http.settle(queue, "ack", &leased) as usize {
            all if all == leased.len() => self.positions[index] = position,
            // A kill ends the leases, and their messages come again.
            settled => assert!(settled == 0 && crashes, "{settled} were settled"),
        }
        !leased.is_empty()
    }

    /// History goes only when something is appended or deleted, so the offset is still there.
    fn seek(&mut self, index: usize) {
        let kept = extent(self.subject.site());
        let offset = kept.end - self.below(kept.len() / 2 + 1);
        seek(self.subject.site(), READERS[index], &format!("offset={offset}"));
        self.positions[index] = offset;
    }

    fn play_one(&mut self, crashes: bool) {
        let index = self.below(2);
        match self.below(20) {
            0..=6 => self.append(crashes),
            7..=16 => _ = self.consume(index, crashes),
            choice => {
                match choice {
                    17 => _ = delete_history(self.subject.site(), ""),
                    _ => self.seek(index),
                }
                if crashes {
                    self.crash();
                }
            }
        }
        assert_eq!(extent(self.subject.site()).end, self.next);
    }
}

fn play(seed: u64, steps: usize, between_crashes: usize, subject: impl Subject) {
    let seed = std::env::var("QUINTET_SEED").map_or(seed, |text| text.parse().unwrap());
    println!("seed {seed}");
    let mut game = Game { subject, state: seed << 32, next: 0, positions: [0, 0] };
    (1..=steps).for_each(|step| game.play_one(step % between_crashes == 0));
    (0..2).for_each(|index| while game.consume(index, false) {});
    let kept = extent(game.subject.site());
    assert!(kept.start > 0, "nothing was trimmed");
    expect_history(game.subject.site(), kept);
}

#[test]
fn each_reader_gets_every_confirmed_message_in_order() {
    play(1, 600, 15, Durable::start(&config(), "--threads 2"));
}

mod cluster {
    use super::*;

    #[test]
    #[ignore = "needs nats-server"]
    fn each_reader_gets_every_confirmed_message_in_order() {
        let files = Files::new(config());
        let flags = format!("--config {}", files.path("quintet.toml"));
        play(2, 300, 25, Cluster::on(Nats::start(1), Transport::Unix, 3, &flags));
    }
}
