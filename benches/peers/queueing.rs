//! Clients that send to a queue and take from it, and the check that every body comes back once.

use std::time::Instant;

use anyhow::{Result, ensure};

use crate::engine::{Engine, Load, Outboxes};
use crate::race::{Contender, Work};
use crate::server::Server;
use crate::wires::{Event, Wire, read_stamp, stamp};

#[derive(Clone, Copy)]
pub struct Shape {
    pub connections: usize,
    /// Requests that a connection sends before it awaits their replies.
    pub in_flight: u64,
    pub body: usize,
}

pub const PIPELINED: Shape = Shape { connections: 8, in_flight: 64, body: 128 };

pub struct Clients {
    engine: Engine,
    traffic: Traffic,
}

impl Clients {
    pub fn connect(server: &Server, wire: Wire, shape: Shape) -> Result<Self> {
        let traffic = Traffic {
            wire,
            in_flight: shape.in_flight,
            body: wire.body(shape.body),
            plan: Plan::Drain,
            clients: vec![Client::default(); shape.connections],
            busy: 0,
            sends: 0,
            takes: 0,
            arrived: Vec::new(),
        };
        let greetings = (0..shape.connections).map(|client| wire.greeting(client));
        let engine = Engine::connect(server.address, greetings)?;
        Ok(Self { engine, traffic })
    }

    pub fn fill(&mut self, messages: u64) -> Result<()> {
        self.follow(Plan::Fill(self.traffic.sends + messages)).map(drop)
    }

    /// Takes what is left, and checks that nothing is missing.
    pub fn drain(&mut self) -> Result<()> {
        self.follow(Plan::Drain)?;
        let arrived: u64 =
            self.traffic.arrived.iter().map(|word| u64::from(word.count_ones())).sum();
        ensure!(
            arrived == self.traffic.sends,
            "{arrived} of {} bodies arrived",
            self.traffic.sends
        );
        Ok(())
    }

    /// Returns how many messages were sent.
    fn follow(&mut self, plan: Plan) -> Result<u64> {
        let before = self.traffic.sends;
        self.traffic.plan = plan;
        self.engine.run(&mut self.traffic)?;
        Ok(self.traffic.sends - before)
    }
}

impl Work for Clients {
    fn run(&mut self, until: Instant) -> Result<u64> {
        self.follow(Plan::Churn(until))
    }

    fn finish(&mut self) -> Result<()> {
        self.drain()
    }
}

/// Clients that send and take in turn, on top of a standing backlog.
pub fn contender(wire: Wire, flags: &str, shape: Shape, backlog: u64) -> Result<Contender> {
    contender_on(wire.broker().start_with(flags)?, wire, shape, backlog)
}

pub fn contender_on(server: Server, wire: Wire, shape: Shape, backlog: u64) -> Result<Contender> {
    let mut clients = Clients::connect(&server, wire, shape)?;
    clients.fill(backlog)?;
    Ok(Contender { server, work: Box::new(clients) })
}

#[derive(Clone, Copy)]
enum Plan {
    /// Sends until this many have been sent in all.
    Fill(u64),
    Churn(Instant),
    Drain,
}

#[derive(Clone, Default)]
struct Client {
    replies_due: usize,
    /// Takes that follow once the sends have been answered.
    takes_owed: u64,
    /// Acks that follow once the whole pull has arrived.
    acks_owed: Vec<u8>,
    /// The id of a lease that the next take acknowledges.
    lease: Vec<u8>,
}

struct Traffic {
    wire: Wire,
    in_flight: u64,
    body: Vec<u8>,
    plan: Plan,
    clients: Vec<Client>,
    busy: usize,
    sends: u64,
    takes: u64,
    /// One bit for each message.
    arrived: Vec<u64>,
}

impl Traffic {
    /// Gives a client that awaits nothing its next requests, or lets it rest.
    fn proceed(&mut self, index: usize, out: &mut Vec<u8>) {
        let (client, wire) = (&mut self.clients[index], self.wire.of(index));
        out.append(&mut client.acks_owed);
        while client.replies_due == 0 {
            let (sends, takes) = match self.plan {
                _ if client.takes_owed > 0 => (0, std::mem::take(&mut client.takes_owed)),
                Plan::Fill(total) => (self.in_flight.min(total - self.sends), 0),
                Plan::Churn(until) if Instant::now() < until => {
                    client.takes_owed = self.in_flight;
                    (self.in_flight, 0)
                }
                Plan::Churn(_) => (0, 0),
                Plan::Drain => (0, self.in_flight.min(self.sends - self.takes)),
            };
            if sends + takes == 0 {
                self.busy -= 1;
                return;
            }
            for id in self.sends..self.sends + sends {
                stamp(&mut self.body, id);
                wire.send(out, id, &self.body);
            }
            wire.take(out, self.takes..self.takes + takes, &mut client.lease);
            (self.sends, self.takes) = (self.sends + sends, self.takes + takes);
            self.arrived.resize(self.sends.div_ceil(64) as usize, 0);
            client.replies_due = sends as usize * wire.acks_per_send() + takes as usize;
        }
    }

    fn tick_off(&mut self, body: &[u8]) -> Result<()> {
        let id = read_stamp(body, &self.body)?;
        ensure!(id < self.sends, "body {id} was never sent");
        let (word, bit) = (&mut self.arrived[(id / 64) as usize], 1 << (id % 64));
        ensure!(*word & bit == 0, "body {id} arrived twice");
        *word |= bit;
        Ok(())
    }
}

impl Load for Traffic {
    fn start(&mut self, out: &mut Outboxes) {
        self.busy = out.clients();
        for client in 0..out.clients() {
            self.proceed(client, out.of(client));
        }
    }

    fn receive(&mut self, client: usize, input: &[u8], out: &mut Outboxes) -> Result<usize> {
        let mut used = 0;
        while let Some((event, length)) = self.wire.parse(&input[used..])? {
            used += length;
            match event {
                Event::Ack => {}
                Event::Body(body) => self.tick_off(body)?,
                Event::Reserved(body, id) => {
                    self.tick_off(body)?;
                    self.wire.delete(out.of(client), id);
                    continue;
                }
                Event::Leased(body, id) => {
                    self.tick_off(body)?;
                    self.clients[client].lease.extend_from_slice(id);
                }
                Event::Pulled(body, subject) => {
                    self.tick_off(body)?;
                    let ack = [b"PUB ", subject, b" 0\r\n\r\n"];
                    self.clients[client].acks_owed.extend(ack.into_iter().flatten());
                }
                Event::Ping => {
                    out.of(client).extend_from_slice(b"PONG\r\n");
                    continue;
                }
            }
            self.clients[client].replies_due -= 1;
            if self.clients[client].replies_due == 0 {
                self.proceed(client, out.of(client));
            }
        }
        Ok(used)
    }

    fn is_done(&self) -> bool {
        self.busy == 0
    }
}
