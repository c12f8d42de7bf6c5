//! `kill -9` under concurrent sends, takes and acknowledgements.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Read, Write};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use serde_json::{Value, json};
use socket2::Socket;

use super::{Data, Dice, body, lines, number_of};
use crate::support::wire::{http, lineup};
use crate::support::{Site, eventually};

const KILLS: usize = 25;

/// Each producer has this many numbers to itself.
const SPAN: usize = 1_000_000;

/// A connection whose calls give `None` once the broker is dead.
struct Line(BufReader<Socket>);

impl Line {
    fn to(site: &Site, kind: &str) -> Self {
        Self(BufReader::new(site.connect(kind).writer()))
    }

    fn write(&mut self, bytes: &[u8]) -> Option<()> {
        self.0.get_mut().write_all(bytes).ok()
    }

    fn read_line(&mut self) -> Option<String> {
        let mut line = String::new();
        self.0.read_line(&mut line).ok()?;
        line.strip_suffix("\r\n").map(str::to_owned)
    }

    fn post(&mut self, target: &str, body: &str) -> Option<Value> {
        self.write(&http::request(&format!("POST /v1/queues/{target}"), &[], body))?;
        assert_eq!(self.read_line()?, "HTTP/1.1 200 OK");
        let mut json = Vec::new();
        while let Some((name, value)) = self.read_line()?.split_once(": ") {
            if name.eq_ignore_ascii_case("content-length") {
                json.resize(value.parse().unwrap(), 0);
            }
        }
        self.0.read_exact(&mut json).ok()?;
        Some(serde_json::from_slice(&json).unwrap())
    }
}

struct Producer {
    queue: &'static str,
    over_http: bool,
    next: usize,
    confirmed: Vec<usize>,
}

impl Producer {
    fn run(&mut self, mut line: Line, mut dice: Dice, steps: &AtomicUsize) -> Option<()> {
        if !self.over_http {
            line.write(format!("USE {}\r\n", self.queue).as_bytes())?;
            line.read_line()?;
        }
        loop {
            let batch = self.next..self.next + 1 + dice.below(12);
            self.next = batch.end;
            if self.over_http {
                let answer = line.post(&format!("{}/batch", self.queue), &lines(batch.clone()))?;
                assert_eq!(answer["accepted"], batch.len());
                self.confirmed.extend(batch);
            } else {
                line.write(&Vec::from_iter(
                    batch.clone().flat_map(|n| lineup::push(1024, body(n))),
                ))?;
                for number in batch {
                    assert_eq!(line.read_line()?, "+OK");
                    self.confirmed.push(number);
                }
            }
            steps.fetch_add(1, Relaxed);
        }
    }
}

#[derive(Default)]
struct Consumer {
    /// Taken, or named in an `ack`: these need not come back.
    released: BTreeSet<usize>,
    /// Named in an `ack` that was answered: these must not.
    acked: BTreeSet<usize>,
    /// For each producer, the last number since the broker started.
    latest: [Option<usize>; 4],
}

impl Consumer {
    fn see(&mut self, body: &[u8]) -> usize {
        let number = number_of(body);
        assert!(!self.acked.contains(&number), "{number} is back after its ack");
        let before = self.latest[number / SPAN].replace(number);
        assert!(before < Some(number), "{number} came after {before:?}");
        number
    }

    fn lease(&mut self, mut line: Line, mut dice: Dice, steps: &AtomicUsize) -> Option<()> {
        loop {
            let answer = line.post("leased/take?max=16&wait=1h&lease=1h", "")?;
            let (mut ids, mut numbers) = (Vec::new(), Vec::new());
            for message in answer["messages"].as_array().unwrap() {
                let number = self.see(message["body"].as_str().unwrap().as_bytes());
                // The others are still under lease at the kill.
                if dice.below(8) > 0 {
                    ids.push(&message["id"]);
                    numbers.push(number);
                }
            }
            self.released.extend(&numbers);
            let answer = line.post("leased/ack", &json!({ "ids": ids }).to_string())?;
            assert_eq!(answer["settled"], numbers.len());
            self.acked.extend(numbers);
            steps.fetch_add(1, Relaxed);
        }
    }

    fn take(&mut self, mut line: Line, steps: &AtomicUsize) -> Option<()> {
        loop {
            let answer = line.post("taken/take?max=5&wait=1h", "")?;
            for message in answer["messages"].as_array().unwrap() {
                let number = self.see(message["body"].as_str().unwrap().as_bytes());
                self.released.insert(number);
            }
            steps.fetch_add(1, Relaxed);
        }
    }
}

fn survives_kills(flags: &str, seed: u64) {
    let (data, mut dice) = (Data::new(), Dice(seed));
    let mut producers = [0, 1, 2, 3].map(|index| Producer {
        queue: ["leased", "taken"][index / 2],
        over_http: index % 2 == 0,
        next: index * SPAN,
        confirmed: Vec::new(),
    });
    let (mut leaser, mut taker) = (Consumer::default(), Consumer::default());
    for round in 0..KILLS {
        if round % 5 == 4 {
            // An extra kill, somewhere in the start.
            let _starting = data.serve(flags).spawn();
            thread::sleep(Duration::from_micros(dice.below(30_000) as u64));
        }
        let broker = data.start(flags);
        let steps = [(); 6].map(|()| AtomicUsize::new(0));
        let mut fork = || Dice(dice.below(usize::MAX) as u64);
        thread::scope(|scope| {
            for (producer, steps) in producers.iter_mut().zip(&steps) {
                let kind = if producer.over_http { "http" } else { "lineup" };
                let (line, dice) = (Line::to(&broker, kind), fork());
                scope.spawn(move || producer.run(line, dice, steps));
            }
            let (leasing, taking, dice) =
                (Line::to(&broker, "http"), Line::to(&broker, "http"), fork());
            scope.spawn(|| leaser.lease(leasing, dice, &steps[4]));
            scope.spawn(|| taker.take(taking, &steps[5]));
            eventually("every client to work", || steps.iter().all(|done| done.load(Relaxed) > 0));
            // This picks the moment, and waits for nothing.
            thread::sleep(Duration::from_micros(fork().below(120_000) as u64));
            broker.kill();
        });
        (leaser.latest, taker.latest) = Default::default();
    }

    let broker = data.start(flags);
    for (queue, mut consumer) in [("leased", leaser), ("taken", taker)] {
        let mut http = broker.http();
        while let left @ [_, ..] = &http.take(queue, "max=1000")[..] {
            for message in left {
                let number = consumer.see(&message.body);
                consumer.released.insert(number);
            }
        }
        for producer in producers.iter().filter(|producer| producer.queue == queue) {
            let lost = producer.confirmed.iter().find(|number| !consumer.released.contains(number));
            assert_eq!(lost, None, "lost from {queue}");
        }
    }
}

#[test]
fn nothing_confirmed_is_lost_with_sync_always() {
    survives_kills("--sync always --threads 2", 1);
}

#[test]
fn nothing_confirmed_is_lost_with_a_sync_interval() {
    survives_kills("--sync 50ms --threads 2", 2);
}

/// With so little memory, the backlog is mostly cold, and runs are made and loaded all the time.
#[test]
fn nothing_confirmed_is_lost_from_cold_runs() {
    survives_kills("--sync always --threads 2 --max-memory 2MiB --max-message 64KiB", 4);
}

#[test]
fn a_kill_during_moves_to_a_dead_letter_queue_loses_nothing() {
    const CONFIG: &str = "queue = [{ match = 'q', max_attempts = 1, dead_letter = 'dead' }]";
    let (data, mut dice) = (Data::new(), Dice(3));
    for round in 0..10 {
        let broker = data.serve_with("--threads 2", CONFIG, "").start();
        super::send(&broker, "q", round * 100..(round + 1) * 100);
        assert!(!broker.http().take("q", "max=1000&lease=1ms").is_empty());
        thread::sleep(Duration::from_micros(dice.below(6000) as u64));
        broker.kill();
    }
    let (broker, mut seen) = (data.serve_with("", CONFIG, "").start(), BTreeSet::new());
    eventually("every message in one queue or the other", || {
        let found = ["q", "dead"].map(|queue| broker.http().take(queue, "max=1000")).concat();
        seen.extend(found.iter().map(|message| number_of(&message.body)));
        seen.len() == 1000
    });
}
