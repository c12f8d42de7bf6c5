//! What each protocol does when the broker is at `--max-memory`.

use std::io::Write;
use std::thread;

use crate::support::wire::QueueProtocol::{Lineup, Msglite};
use crate::support::wire::minimonkey::PUBLISH;
use crate::support::wire::{QueueProtocol, lineup, msglite, queued, tinymq};
use crate::support::{Broker, takes_at_least};

const LIMIT: u64 = 4 << 20;
const FILLER: [u8; 2000] = [b'f'; 2000];
/// So much larger than [`FILLER`] that it cannot fit in what the filler leaves.
const LARGE: &[u8] = &[b'x'; 60_000];

/// A broker whose queue `filler` has taken all of its memory.
struct Full {
    broker: Broker,
    /// Stays open, because closing it would free its buffers.
    filler: lineup::Lineup,
    held: usize,
}

impl Full {
    fn start(flags: &str) -> Self {
        let broker = Broker::start(&format!("--max-memory {LIMIT} --threads 2 {flags}"));
        let mut filler = broker.lineup();
        filler.use_queue("filler");
        let mut held = 0;
        loop {
            let reply = filler.send(lineup::push(1, FILLER)).read_line("\r\n");
            if reply != "+OK" {
                assert_eq!(reply, "-Out of memory");
                break;
            }
            held += 1;
            assert!(held * FILLER.len() <= LIMIT as usize, "past the limit");
        }
        assert!(held * FILLER.len() > LIMIT as usize / 2, "full at {held}");
        Self { broker, filler, held }
    }

    fn drain(&mut self) {
        Lineup.expect_contents(&self.broker, "filler", &vec![FILLER; self.held]);
        self.filler.expect_empty();
    }
}

#[test]
fn sends_are_refused_until_there_is_room_again() {
    let mut full = Full::start("");
    let mut tiny = full.broker.tinymq();
    tiny.send(tinymq::put("L1", "jobs", LARGE));
    tiny.expect_failure("queue is full");
    let mut queued = full.broker.queued();
    queued.send(queued::enque(LARGE));
    queued.expect_error();
    full.filler.send(lineup::push(1, LARGE));
    full.filler.expect("-Out of memory\r\n");
    full.broker.await_refusals("memory", 4);

    full.drain();
    tiny.put("L1", "jobs", LARGE);
    tiny.expect_get("jobs", LARGE);
    tiny.expect_empty("jobs");
    queued.enque(LARGE);
    queued.expect_size(1);
    full.filler.push(1, LARGE);
}

#[test]
fn publishing_is_refused_until_there_is_room_again() {
    let mut full = Full::start("");
    let mut subscriber = full.broker.subscriber("news");
    let mut publisher = full.broker.god_in("news");
    publisher.fails(PUBLISH, LARGE);

    full.drain();
    publisher.ok(PUBLISH, "hi");
    subscriber.expect_delivery("news", "hi");
}

#[test]
fn takes_probes_and_metrics_go_on() {
    for taker in QueueProtocol::ALL {
        let Full { broker, held, .. } = &Full::start("");
        assert_eq!(broker.get("/healthz").status, 200);
        assert_eq!(broker.get("/readyz").status, 200);
        assert!(broker.metric("quintet_memory_used_bytes") > LIMIT / 2);
        taker.expect_contents(broker, "filler", &vec![FILLER; *held]);
    }
}

#[test]
fn msglite_is_held_back_until_there_is_room() {
    let mut full = Full::start("");
    let bodies: Vec<_> = (0..10).map(|n| vec![n; LARGE.len()]).collect();
    let mut sender = full.broker.msglite();
    let mut writer = sender.writer();
    thread::scope(|scope| {
        scope.spawn(|| {
            for body in &bodies {
                let message = msglite::message(3600, "jobs", body);
                writer.write_all(&message).unwrap();
            }
            writer.write_all(b"< 0 other\r\n").unwrap();
        });
        sender.expect_silence(200);
        full.drain();
        sender.expect("*\r\n");
    });
    Msglite.expect_contents(&full.broker, "jobs", &bodies);
}

#[test]
fn msglite_gets_an_error_when_no_room_comes() {
    let full = Full::start("--stall-timeout 1s");
    let mut sender = full.broker.msglite();
    takes_at_least(1000, || {
        sender.post("jobs", LARGE);
        // The sender believes that these went out too, so they have to be counted.
        sender.send("> 0 60 jobs\r\n".repeat(4));
        sender.expect_error();
    });
    full.broker.await_dropped("full", 5);
}

#[test]
fn a_held_back_msglite_sender_that_closes_loses_nothing() {
    let mut full = Full::start("");
    let bodies = [LARGE, b"behind it"];
    let mut sender = full.broker.msglite();
    for body in bodies {
        sender.post("jobs", body);
    }
    sender.half_close().expect_silence(200);
    full.drain();
    sender.expect_closed();
    Msglite.expect_contents(&full.broker, "jobs", &bodies);
}

#[test]
fn a_msglite_message_for_a_waiting_client_needs_no_room() {
    let full = Full::start("");
    let mut waiter = full.broker.msglite();
    waiter.ready("jobs");
    full.broker.await_waiters("jobs", 1);
    full.broker.msglite().post("jobs", LARGE);
    waiter.expect_delivery("jobs", LARGE);
}
