//! Clients that only send, a thousand lines at a time. What they sent is taken out between turns.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use memchr::memmem;

use crate::engine::{Engine, Greeting, Load, Outboxes};
use crate::http;
use crate::race::{Contender, Work};
use crate::server::Broker;
use crate::text::{line, number, unexpected};
use crate::wires::{Event, Wire, read_stamp, stamp};

const CONNECTIONS: usize = 8;
const LINES: u64 = 1000;
const BODY: usize = 128;

pub fn contender(broker: Broker) -> Result<Contender> {
    let server = broker.start()?;
    let engine = Engine::connect(server.address, (0..CONNECTIONS).map(|_| Greeting::default()))?;
    let load = Ingest {
        redis: broker == Broker::Redis,
        until: None,
        body: vec![b'x'; BODY],
        due: [0; CONNECTIONS],
        sent: 0,
        asked: 0,
        arrived: Vec::new(),
    };
    Ok(Contender { server, work: Box::new((engine, load)) })
}

impl Work for (Engine, Ingest) {
    fn run(&mut self, until: Instant) -> Result<u64> {
        let (engine, load) = self;
        (load.until, load.sent, load.asked) = (Some(until), 0, 0);
        engine.run(load)?;
        Ok(load.sent)
    }

    fn tidy(&mut self) -> Result<()> {
        let (engine, load) = self;
        (load.until, load.arrived) = (None, vec![false; load.sent as usize]);
        engine.run(load)?;
        ensure!(load.arrived.iter().all(|&arrived| arrived), "some bodies did not arrive");
        Ok(())
    }
}

struct Ingest {
    redis: bool,
    /// When to stop sending. `None` while the clients take.
    until: Option<Instant>,
    body: Vec<u8>,
    /// The replies that each client awaits.
    due: [u64; CONNECTIONS],
    sent: u64,
    asked: u64,
    arrived: Vec<bool>,
}

impl Ingest {
    fn proceed(&mut self, client: usize, out: &mut Vec<u8>) {
        match self.until {
            Some(until) if Instant::now() < until => self.send(out),
            None if self.asked < self.sent => self.take(out),
            _ => return,
        }
        self.due[client] = if self.redis { LINES } else { 1 };
    }

    fn send(&mut self, out: &mut Vec<u8>) {
        if !self.redis {
            http::head(out, "batch", LINES as usize * (BODY + 1));
        }
        for id in self.sent..self.sent + LINES {
            stamp(&mut self.body, id);
            if self.redis {
                Wire::Redis.send(out, id, &self.body);
            } else {
                out.extend_from_slice(&self.body);
                out.push(b'\n');
            }
        }
        self.sent += LINES;
    }

    fn take(&mut self, out: &mut Vec<u8>) {
        if self.redis {
            Wire::Redis.take(out, 0..LINES, &mut Vec::new());
        } else {
            http::post(out, &format!("take?max={LINES}"), &[]);
        }
        self.asked += LINES;
    }

    fn tick_off(&mut self, body: &[u8]) -> Result<()> {
        let id = read_stamp(body, &self.body)?;
        let arrived = self.arrived.get_mut(id as usize).context("a body was never sent")?;
        ensure!(!std::mem::replace(arrived, true), "body {id} arrived twice");
        Ok(())
    }

    /// Handles one reply and returns its length, if it is whole.
    fn reply(&mut self, input: &[u8]) -> Result<Option<usize>> {
        if self.redis {
            let Some((event, length)) = Wire::Redis.parse(input)? else { return Ok(None) };
            if let Event::Body(body) = event {
                self.tick_off(body)?;
            }
            return Ok(Some(length));
        }
        let Some(start) = memmem::find(input, b"\r\n\r\n").map(|at| at + 4) else {
            return Ok(None);
        };
        ensure!(input.starts_with(b"HTTP/1.1 200"), unexpected(input));
        let length = memmem::find(&input[..start], b"content-length: ")
            .and_then(|at| line(&input[at + 16..]));
        let Some(json) = input[start..].get(..number(length.context("no length")?.0)?) else {
            return Ok(None);
        };
        for at in memmem::find_iter(json, br#""body":""#) {
            self.tick_off(&json[at + 8..][..BODY])?;
        }
        Ok(Some(start + json.len()))
    }
}

impl Load for Ingest {
    fn start(&mut self, out: &mut Outboxes) {
        (0..CONNECTIONS).for_each(|client| self.proceed(client, out.of(client)));
    }

    fn receive(&mut self, client: usize, input: &[u8], out: &mut Outboxes) -> Result<usize> {
        let mut used = 0;
        while let Some(length) = self.reply(&input[used..])? {
            used += length;
            self.due[client] -= 1;
            if self.due[client] == 0 {
                self.proceed(client, out.of(client));
            }
        }
        Ok(used)
    }

    fn is_done(&self) -> bool {
        self.due == [0; CONNECTIONS]
    }
}
