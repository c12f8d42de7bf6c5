//! Quintet's cluster mode beside a plain JetStream work queue, each on NATS nodes of its own.

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::queueing::{Clients, PIPELINED};
use crate::race::{Contender, Pace, Work};
use crate::report::Report;
use crate::server::Server;
use crate::speed::compare_at;
use crate::wires::Wire;
use crate::{jetstream, replicas};

/// A turn must hold several of JetStream's batches, so there are few of them.
const PACE: Pace = Pace { rounds: 7, turn: Duration::from_secs(1) };

pub fn rows(report: &mut Report) -> Result<()> {
    for (way, replica, target) in [("the owner", 0, 1.0), ("another replica", 1, 0.5)] {
        let (work, ours) = (format!("cluster, through {way}"), || quintet(replica));
        report
            .timed_row(&work, PACE, ours, |ours| compare_at(PACE, target, [ours, work_queue()]))?;
    }
    Ok(())
}

fn quintet(replica: usize) -> Result<Contender> {
    let nodes = jetstream::nodes()?;
    let (mut servers, probes) = replicas::start(&nodes)?;
    servers.extend(nodes);
    contender(Server::cluster(servers, replica), Wire::Lineup, move || {
        replicas::check_owner(&probes)
    })
}

fn work_queue() -> Result<Contender> {
    let nodes = jetstream::nodes()?;
    let leader = jetstream::create(&nodes)?;
    let mut server = Server::cluster(nodes, leader);
    server.name = "JetStream";
    let address = server.address;
    contender(server, Wire::JetStream(0), move || {
        jetstream::await_acks(address)?;
        jetstream::check_leader(address, leader)
    })
}

fn contender(
    server: Server,
    wire: Wire,
    after_turn: impl Fn() -> Result<()> + 'static,
) -> Result<Contender> {
    let clients = Clients::connect(&server, wire, PIPELINED)?;
    Ok(Contender { server, work: Box::new(Replicated { clients, after_turn }) })
}

struct Replicated<F> {
    clients: Clients,
    after_turn: F,
}

impl<F: Fn() -> Result<()>> Work for Replicated<F> {
    fn run(&mut self, until: Instant) -> Result<u64> {
        self.clients.run(until)
    }

    fn settle(&mut self, server: &Server) -> Result<()> {
        (self.after_turn)()?;
        server.await_rest()
    }

    fn finish(&mut self) -> Result<()> {
        self.clients.finish()
    }
}
