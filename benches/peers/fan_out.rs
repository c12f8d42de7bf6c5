//! One publisher and many subscribers, each of whom must get the exact stream of bytes.

use std::time::Instant;

use anyhow::{Result, ensure};

use crate::engine::{Engine, Greeting, Load, Outboxes};
use crate::race::{Contender, Work};
use crate::server::{Broker, GOD_TOKEN};
use crate::text::unexpected;
use crate::wires::{NATS_HELLO, stamp};

const BATCH: u64 = 256;

/// The publisher cycles through this many different batches.
const CYCLE: u64 = 16;

/// How many batches the slowest client may be behind, so that no broker has to cut it off.
const WINDOW: u64 = 4;

pub fn contender(broker: Broker, subscribers: usize) -> Result<Contender> {
    let server = broker.start()?;
    let (mut batches, mut deliveries, mut body) = (Vec::new(), Vec::new(), [b'x'; 128]);
    for batch in 0..CYCLE {
        let mut requests = Vec::new();
        for id in batch * BATCH..(batch + 1) * BATCH {
            stamp(&mut body, id);
            let (request, delivery) = frames(broker, &body);
            requests.extend(request);
            deliveries.extend(delivery);
        }
        batches.push(requests);
    }
    let acks = match broker {
        Broker::Nats => {
            batches.iter_mut().for_each(|batch| batch.extend(b"PING\r\n"));
            b"PONG\r\n".to_vec()
        }
        Broker::Redis => format!(":{subscribers}\r\n").repeat(BATCH as usize).into_bytes(),
        _ => monkey(0x7F, b"publish successful").repeat(BATCH as usize),
    };
    let engine = Engine::connect(
        server.address,
        (0..=subscribers).map(|client| greeting(broker, client > 0)),
    )?;
    let load = FanOut {
        batches,
        acks,
        deliveries,
        published: 0,
        received: vec![0; subscribers + 1],
        slowest: 0,
        until: Instant::now(),
    };
    Ok(Contender { server, work: Box::new((engine, load)) })
}

impl Work for (Engine, FanOut) {
    fn run(&mut self, until: Instant) -> Result<u64> {
        let (engine, load) = self;
        let before = load.published;
        load.until = until;
        engine.run(load)?;
        Ok((load.published - before) * BATCH * (load.received.len() as u64 - 1))
    }
}

fn monkey(code: u8, payload: &[u8]) -> Vec<u8> {
    [&[code][..], &(payload.len() as u16).to_le_bytes(), payload].concat()
}

/// The bytes that publish `body`, and those in which a subscriber gets it.
fn frames(broker: Broker, body: &[u8]) -> (Vec<u8>, Vec<u8>) {
    let text =
        |head: &str| [format!("{head}{}\r\n", body.len()).as_bytes(), body, b"\r\n"].concat();
    match broker {
        Broker::Nats => (text("PUB r "), text("MSG r 1 ")),
        Broker::Redis => (
            text("*3\r\n$7\r\nPUBLISH\r\n$1\r\nr\r\n$"),
            text("*3\r\n$7\r\nmessage\r\n$1\r\nr\r\n$"),
        ),
        _ => (monkey(3, body), [monkey(2, b"r"), monkey(3, body)].concat()),
    }
}

fn greeting(broker: Broker, subscribes: bool) -> Greeting {
    let enter = [monkey(1, GOD_TOKEN.as_bytes()), monkey(2, b"r")].concat();
    match (broker, subscribes) {
        (Broker::Nats, true) => {
            Greeting(format!("{NATS_HELLO}SUB r 1\r\nPING\r\n").into(), b"PONG\r\n")
        }
        (Broker::Nats, false) => Greeting(format!("{NATS_HELLO}PING\r\n").into(), b"PONG\r\n"),
        (Broker::Redis, true) => Greeting("SUBSCRIBE r\r\n".into(), b":1\r\n"),
        (Broker::Redis, false) => Greeting::default(),
        (_, true) => Greeting([enter, monkey(4, b"r")].concat(), b"subscribe successful"),
        (_, false) => Greeting(enter, b"enter successful"),
    }
}

/// Client 0 publishes.
struct FanOut {
    batches: Vec<Vec<u8>>,
    /// What the publisher gets for one batch.
    acks: Vec<u8>,
    /// What a subscriber gets for one cycle.
    deliveries: Vec<u8>,
    published: u64,
    /// Bytes, by client.
    received: Vec<u64>,
    /// Batches that every client has seen through.
    slowest: u64,
    until: Instant,
}

impl FanOut {
    fn batches_seen(&self, client: usize) -> u64 {
        let batch =
            if client == 0 { self.acks.len() as u64 } else { self.deliveries.len() as u64 / CYCLE };
        self.received[client] / batch
    }
}

impl Load for FanOut {
    fn start(&mut self, out: &mut Outboxes) {
        while self.published < self.slowest + WINDOW && Instant::now() < self.until {
            out.of(0).extend_from_slice(&self.batches[(self.published % CYCLE) as usize]);
            self.published += 1;
        }
    }

    fn receive(&mut self, client: usize, input: &[u8], out: &mut Outboxes) -> Result<usize> {
        let was_slowest = self.batches_seen(client) == self.slowest;
        let stream = if client == 0 { &self.acks } else { &self.deliveries };
        let mut rest = input;
        while !rest.is_empty() {
            let expected = &stream[(self.received[client] % stream.len() as u64) as usize..];
            let common = expected.len().min(rest.len());
            if rest[..common] == expected[..common] {
                self.received[client] += common as u64;
                rest = &rest[common..];
                continue;
            }
            // NATS may ask at any moment whether the client is alive.
            let ping = memchr::memmem::find(rest, b"PING\r\n")
                .filter(|&at| rest.get(..at) == expected.get(..at));
            ensure!(ping.is_some(), unexpected(rest));
            let at = ping.unwrap_or_default();
            self.received[client] += at as u64;
            rest = &rest[at + 6..];
        }
        if was_slowest {
            self.slowest =
                (0..self.received.len()).map(|client| self.batches_seen(client)).min().unwrap_or(0);
            self.start(out);
        }
        Ok(input.len())
    }

    fn is_done(&self) -> bool {
        self.slowest == self.published
    }
}
