//! Askers that each have one question open, and workers that echo them.

use std::time::Instant;

use anyhow::{Result, ensure};

use crate::engine::{Engine, Greeting, Load, Outboxes};
use crate::race::{Contender, Work};
use crate::server::Broker;
use crate::text::{field, line, number, put};
use crate::wires::{NATS_HELLO, read_stamp, stamp};

const ASKERS: usize = 16;
const WORKERS: usize = 4;

const READY: &[u8] = b"< 60 svc\r\n";

pub fn contender(broker: Broker) -> Result<Contender> {
    let server = broker.start()?;
    let nats = broker == Broker::Nats;
    let greetings = (0..ASKERS + WORKERS).map(|client| match (nats, client < ASKERS) {
        (true, true) => {
            Greeting(format!("{NATS_HELLO}SUB inbox.{client} 1\r\nPING\r\n").into(), b"PONG\r\n")
        }
        (true, false) => {
            Greeting(format!("{NATS_HELLO}SUB svc workers 1\r\nPING\r\n").into(), b"PONG\r\n")
        }
        (false, true) => Greeting::default(),
        (false, false) => Greeting(READY.into(), b""),
    });
    let engine = Engine::connect(server.address, greetings)?;
    let now = Instant::now();
    let load = Requests {
        nats,
        body: vec![b'x'; 128],
        asked: 0,
        open: [None; ASKERS],
        latencies: Vec::new(),
        until: now,
    };
    Ok(Contender { server, work: Box::new((engine, load)) })
}

impl Work for (Engine, Requests) {
    fn run(&mut self, until: Instant) -> Result<u64> {
        let (engine, load) = self;
        load.latencies.clear();
        load.until = until;
        engine.run(load)?;
        Ok(load.latencies.len() as u64)
    }

    fn latencies(&self) -> &[f64] {
        &self.1.latencies
    }
}

struct Requests {
    nats: bool,
    body: Vec<u8>,
    asked: u64,
    /// Each asker's question, and when it was asked.
    open: [Option<(u64, Instant)>; ASKERS],
    /// In microseconds.
    latencies: Vec<f64>,
    until: Instant,
}

impl Requests {
    fn ask(&mut self, asker: usize, out: &mut Vec<u8>) {
        let now = Instant::now();
        self.open[asker] = (now < self.until).then_some((self.asked, now));
        if self.open[asker].is_none() {
            return;
        }
        stamp(&mut self.body, self.asked);
        self.asked += 1;
        if self.nats {
            put(out, "PUB svc inbox.", asker as u64, " 128\r\n");
        } else {
            out.extend_from_slice(b"? 128 60 svc\r\n");
        }
        out.extend_from_slice(&self.body);
        out.extend_from_slice(b"\r\n");
    }

    fn echo(&self, to: &[u8], body: &[u8], out: &mut Vec<u8>) {
        let parts: [&[u8]; 6] = if self.nats {
            [b"PUB ", to, b" 128\r\n", body, b"\r\n", b""]
        } else {
            [b"> 128 60 ", to, b"\r\n", body, b"\r\n", READY]
        };
        parts.iter().for_each(|part| out.extend_from_slice(part));
    }
}

impl Load for Requests {
    fn start(&mut self, out: &mut Outboxes) {
        (0..ASKERS).for_each(|asker| self.ask(asker, out.of(asker)));
    }

    fn receive(&mut self, client: usize, input: &[u8], out: &mut Outboxes) -> Result<usize> {
        let mut used = 0;
        while let Some((head, start)) = line(&input[used..]) {
            if head == b"PING" {
                used += start;
                continue;
            }
            let is_asker = client < ASKERS;
            let length = number(field(
                head,
                if !self.nats {
                    1
                } else if is_asker {
                    3
                } else {
                    4
                },
            )?)?;
            let Some(framed) = input.get(used + start..used + start + length + 2) else { break };
            used += start + framed.len();
            let body = &framed[..length];
            if !is_asker {
                self.echo(field(head, if self.nats { 3 } else { 4 })?, body, out.of(client));
                continue;
            }
            let id = read_stamp(body, &self.body)?;
            let asked = self.open[client].filter(|&(open, _)| open == id);
            ensure!(asked.is_some(), "asker {client} got the reply to question {id}");
            self.latencies.extend(asked.map(|(_, at)| at.elapsed().as_secs_f64() * 1e6));
            self.ask(client, out.of(client));
        }
        Ok(used)
    }

    fn is_done(&self) -> bool {
        self.open.iter().all(Option::is_none)
    }
}
