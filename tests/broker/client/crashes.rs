//! Workers that are killed while they hold leases lose nothing.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread;
use std::thread::JoinHandle;

use super::{configured, output, shell, url};
use crate::support::{Site, eventually};

const EVENTS: usize = 100_000;
const PRODUCERS: usize = 4;
const WORKERS: usize = 3;
const MAX_ATTEMPTS: usize = 6;
const SEED: u64 = 0x5EED_1E55;

/// Far longer than a pipe holds, so a worker is still printing it when its start is seen.
const POISON_LENGTH: usize = 500_000;

#[derive(Default)]
struct Ledger {
    processed: BTreeSet<usize>,
    poisonings: usize,
}

/// A `quintet take --follow`, and the thread that processes what it prints.
struct Worker {
    child: Arc<Mutex<Child>>,
    reader: Option<JoinHandle<()>>,
}

impl Worker {
    fn start(site: &Site, ledger: &Arc<Mutex<Ledger>>) -> Self {
        let mut child = Command::new(crate::support::binary())
            .args(["take", "events", "--follow", "--lease", "1s", "--url", &url(site)])
            .env_clear()
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut printed = BufReader::new(child.stdout.take().unwrap());
        let child = Arc::new(Mutex::new(child));
        let (victim, ledger) = (Arc::clone(&child), Arc::clone(ledger));
        let reader = thread::spawn(move || {
            let mut line = String::new();
            while printed.by_ref().take(16).read_line(&mut line).unwrap() > 0 {
                if line.starts_with('!') {
                    victim.lock().unwrap().kill().unwrap();
                    ledger.lock().unwrap().poisonings += 1;
                    return;
                }
                if let Some(number) = line.strip_suffix('\n') {
                    ledger.lock().unwrap().processed.insert(number.parse().unwrap());
                }
                line.clear();
            }
        });
        Self { child, reader: Some(reader) }
    }

    fn is_dead(&self) -> bool {
        self.child.lock().unwrap().try_wait().unwrap().is_some()
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.child.lock().unwrap().kill().unwrap();
        self.reader.take().unwrap().join().unwrap();
        self.child.lock().unwrap().wait().unwrap();
    }
}

/// Xorshift, so that every run makes the same choices.
fn below(bound: usize, state: &mut u64) -> usize {
    *state ^= *state << 13;
    *state ^= *state >> 7;
    *state ^= *state << 17;
    (*state % bound as u64) as usize
}

#[test]
fn every_event_is_processed_and_the_poison_is_dead_lettered() {
    let broker = configured(&format!(
        "[[queue]]\nmatch = 'events'\nmax_attempts = {MAX_ATTEMPTS}\ndead_letter = 'dead'"
    ));
    // The poison has batch-mates on both sides.
    let poison = "!".repeat(POISON_LENGTH);
    broker.http().put("events", &format!("1\n2\n{poison}\n3\n4"));
    let mut producers: Vec<_> = (5..5 + PRODUCERS)
        .map(|first| format!("seq {first} {PRODUCERS} {EVENTS} | quintet send events"))
        .map(|script| shell(&broker, &script).spawn())
        .collect();

    let ledger = Arc::new(Mutex::new(Ledger::default()));
    let processed = || ledger.lock().unwrap().processed.len();
    let start = || Worker::start(&broker, &ledger);
    let mut workers: Vec<_> = (0..WORKERS).map(|_| start()).collect();
    let revive = |workers: &mut [Worker]| {
        workers.iter_mut().filter(|worker| worker.is_dead()).for_each(|worker| *worker = start());
    };

    let (mut random, mut milestone) = (SEED, 0);
    while milestone < EVENTS {
        milestone = EVENTS.min(milestone + 1 + below(4000, &mut random));
        eventually(&format!("{milestone} events"), || {
            revive(&mut workers);
            processed() >= milestone
        });
        workers[below(WORKERS, &mut random)] = start();
    }
    eventually("the queue to empty", || {
        revive(&mut workers);
        broker.http().counts("events") == [0, 0, 0]
    });
    drop(workers);

    assert!(producers.iter_mut().all(|producer| producer.wait().status.success()));
    let ledger = ledger.lock().unwrap();
    assert!(ledger.processed.iter().copied().eq(1..=EVENTS));
    // A random kill may get to a worker before the poison does.
    assert!((1..=MAX_ATTEMPTS).contains(&ledger.poisonings), "{}", ledger.poisonings);
    assert!(output(&broker, "quintet take dead --max 10") == poison + "\n");
    assert_eq!(broker.metric("quintet_messages_dead_lettered_total"), 1);
    assert_eq!(broker.metric("quintet_messages_dropped_total"), 0);
}
