//! OTLP in and out, beside a collector that keeps nothing on disk.

#[path = "../../tests/broker/support/otlp.rs"]
pub mod otlp;
#[path = "../../tests/broker/support/receiver.rs"]
pub mod receiver;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use prost::Message;

use self::otlp::{Export, export, records, text};
use self::receiver::Receiver;
use crate::logs::log_lines::log_line;
use crate::race::{BRISK, Contender, Work};
use crate::report::Report;
use crate::server::{Broker, Server, retry};
use crate::speed::compare_cpu;

/// As the SDKs send.
const BATCH: usize = 512;

/// The sender stays this close to the receiver, so that neither contender builds up a backlog.
const MOST_AHEAD: u64 = 20_000;

const CONFIG: &str = "stream = [{ match = 'logs' }]
[[sink]]
name = 'out'
from = 'room:logs'
type = 'otlp'";

pub fn rows(report: &mut Report) -> Result<()> {
    for compression in ["gzip", "none"] {
        report.row(&format!("OTLP relay through a stream, compression {compression}"), || {
            let brokers = [Broker::Quintet("http"), Broker::Rotel];
            compare_cpu(BRISK, 1.2, brokers.map(|broker| start(broker, compression)))
        })?;
    }
    Ok(())
}

fn start(broker: Broker, compression: &str) -> Result<Contender> {
    let received = Arc::new(AtomicU64::new(0));
    let count = Arc::clone(&received);
    let receiver = Receiver::start(move |request| {
        let export = Export::decode(&*request.body)
            .ok()
            .filter(|_| request.fields[""].starts_with("POST"))?;
        count.fetch_add(
            records(&export).filter(|record| !text(record).is_empty()).count() as u64,
            Relaxed,
        );
        Some(("200 OK\r\nContent-Type: application/x-protobuf".to_owned(), Vec::new()))
    })?;
    let url = format!("http://{}", receiver.address);
    let (server, path) = if broker == Broker::Rotel {
        let exporter = format!("--otlp-exporter-protocol http --otlp-exporter-endpoint {url}");
        let flags = format!("{exporter} --otlp-exporter-compression {compression}");
        (broker.start_with(&flags)?, "/v1/logs")
    } else {
        let config = format!("{CONFIG}\nurl = '{url}/v1/logs'\ncompression = '{compression}'");
        let server = broker.start_configured(&config, "--data-dir data --sync always")?;
        (server, "/v1/rooms/logs/v1/logs")
    };
    let request = |first| {
        let body = export((first..first + BATCH).map(log_line)).encode_to_vec();
        let head = format!(
            "POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/x-protobuf"
        );
        [format!("{head}\r\nContent-Length: {}\r\n\r\n", body.len()).into_bytes(), body].concat()
    };
    let (socket, requests) =
        (TcpStream::connect(server.address)?, (0..64).map(|at| request(at * BATCH)).collect());
    socket.set_nodelay(true)?;
    let work =
        Relay { socket: BufReader::new(socket), requests, sent: 0, received, _receiver: receiver };
    Ok(Contender { server, work: Box::new(work) })
}

struct Relay {
    socket: BufReader<TcpStream>,
    requests: Vec<Vec<u8>>,
    sent: u64,
    received: Arc<AtomicU64>,
    _receiver: Receiver,
}

impl Work for Relay {
    fn run(&mut self, until: Instant) -> Result<u64> {
        let before = self.sent;
        while Instant::now() < until {
            if self.sent > self.received.load(Relaxed) + MOST_AHEAD {
                std::thread::sleep(Duration::from_millis(1));
                continue;
            }
            self.socket
                .get_mut()
                .write_all(&self.requests[self.sent as usize / BATCH % self.requests.len()])?;
            let head = (&mut self.socket)
                .lines()
                .map_while(Result::ok)
                .take_while(|line| !line.is_empty());
            let head = Vec::from_iter(head);
            ensure!(head.first().is_some_and(|line| line.starts_with("HTTP/1.1 200")), "{head:?}");
            let length =
                head.iter().find_map(|line| line.strip_prefix("content-length: ")).unwrap_or("0");
            self.socket.read_exact(&mut vec![0; length.parse()?])?;
            self.sent += BATCH as u64;
        }
        Ok(self.sent - before)
    }

    fn settle(&mut self, server: &Server) -> Result<()> {
        retry(|| {
            ensure!(self.received.load(Relaxed) == self.sent, "records are missing or repeated");
            server.await_rest()
        })
    }
}
