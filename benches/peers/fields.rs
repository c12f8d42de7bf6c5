//! What reading fields adds to the CPU time of a line: in a route, and in a sink.

use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use anyhow::{Result, ensure};
use prost::Message;

use crate::http;
use crate::logs::log_lines::log_lines;
use crate::race::{BRISK, Contender, Work, cpu_nanos, race};
use crate::relay::otlp::{Export, records};
use crate::relay::receiver::Receiver;
use crate::report::{Report, Row, median};
use crate::server::{Broker, Server, retry};

const BATCH: usize = 1000;
const BATCHES_AT_A_TURN: usize = 50;

/// Every line passes the filter, so that both routes do the same but for reading it. The queue stays
/// short by dropping its oldest.
const ROUTE: &str = "queue = [{ match = 'out*', max_length = 10000, when_full = 'drop-oldest' }]
[[route]]\nfrom = 'queue:q'\nto = ['queue:out']\nkeep = false\n";
const BY_CONTENT: &str = "where = 'severity>=debug path!=/health*'\nsplit_by = 'service.name'";

pub fn rows(report: &mut Report) -> Result<()> {
    report.row("fields, a route with where and split_by", || {
        let [ours, plain] = [BY_CONTENT, ""].map(|keys| start(&format!("{ROUTE}{keys}"), None));
        added_cost([ours?, plain?], "a plain route", 1000.0)
    })?;
    report.row("fields, a sink with parse = full", || {
        added_cost([sink("full")?, sink("none")?], "none", 1500.0)
    })
}

fn added_cost(mut contenders: [Contender; 2], other: &str, most: f64) -> Result<Row> {
    let samples = race(BRISK, &mut contenders)?;
    let added = median(samples[0].iter().zip(&samples[1]).map(|(a, b)| a.cpu_nanos - b.cpu_nanos));
    Ok(Row {
        quintet: format!("{:.0} ns", cpu_nanos(&samples[0])),
        peer: format!("{other} {:.0} ns", cpu_nanos(&samples[1])),
        result: format!("{added:.0} ns more"),
        target: format!("at most {most} ns"),
        holds: added <= most,
    })
}

fn sink(parse: &str) -> Result<Contender> {
    let received = Arc::new(AtomicUsize::new(0));
    let count = Arc::clone(&received);
    let receiver = Receiver::start(move |request| {
        count.fetch_add(records(&Export::decode(&*request.body).ok()?).count(), Relaxed);
        Some(("200 OK".to_owned(), Vec::new()))
    })?;
    let config = format!(
        "[[sink]]\nname = 'out'\nfrom = 'queue:q'\ntype = 'otlp'\nparse = '{parse}'\nurl = 'http://{}'",
        receiver.address
    );
    start(&config, Some((receiver, received)))
}

fn start(config: &str, store: Option<(Receiver, Arc<AtomicUsize>)>) -> Result<Contender> {
    let server = Broker::Quintet("http").start_configured(config, "")?;
    let request = |batch| {
        let mut request = Vec::new();
        http::post(
            &mut request,
            "batch",
            &[log_lines(batch * BATCH..(batch + 1) * BATCH).as_bytes()],
        );
        request
    };
    let socket = TcpStream::connect(server.address)?;
    socket.set_nodelay(true)?;
    let requests = (0..BATCHES_AT_A_TURN).map(request).collect();
    Ok(Contender { server, work: Box::new(Sender { socket, requests, sent: 0, store }) })
}

/// A turn is a fixed number of lines, whatever time that takes.
struct Sender {
    socket: TcpStream,
    requests: Vec<Vec<u8>>,
    sent: usize,
    /// The sink's destination, and how many records it has got.
    store: Option<(Receiver, Arc<AtomicUsize>)>,
}

impl Work for Sender {
    fn run(&mut self, _: Instant) -> Result<u64> {
        for request in &self.requests {
            http::call(&mut self.socket, request)?;
        }
        self.sent += BATCHES_AT_A_TURN * BATCH;
        Ok((BATCHES_AT_A_TURN * BATCH) as u64)
    }

    fn settle(&mut self, server: &Server) -> Result<()> {
        retry(|| {
            let received = self.store.as_ref().map_or(self.sent, |(_, count)| count.load(Relaxed));
            ensure!(received == self.sent, "records are missing or repeated");
            server.await_rest()
        })
    }
}
