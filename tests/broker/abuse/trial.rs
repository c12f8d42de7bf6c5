//! A broker under abuse, and what must hold for it.

use std::io::{Read, Write};
use std::ops::Deref;
use std::thread;

use super::MIB;
use crate::support::wire::http::request;
use crate::support::wire::lineup;
use crate::support::wire::lineup::Lineup;
use crate::support::{Broker, Launch, Site, Transport, eventually};

pub struct Trial {
    name: String,
    max_memory: usize,
    broker: Broker,
    /// A well-behaved client that was there first.
    regular: Lineup,
}

impl Trial {
    #[track_caller]
    pub fn start(name: &str) -> Self {
        Self::start_with(name, 32 * MIB, Launch::serve(Transport::Tcp))
    }

    #[track_caller]
    pub fn start_with(name: &str, max_memory: usize, launch: Launch) -> Self {
        // No timeout may come to the rescue.
        let flags = format!("--max-memory {max_memory} --stall-timeout 1h --retire-after 1h");
        let broker = launch.args(&flags).start();
        let mut regular = broker.lineup();
        regular.use_queue("kept");
        regular.push(1, "from before");
        regular.use_queue("regular");
        regular.push(1, "hi");
        regular.expect_pop("hi");
        Self { name: name.to_owned(), max_memory, broker, regular }
    }

    /// Expects the broker to rest, to stay within its memory, and to serve old and new clients.
    #[track_caller]
    pub fn expect_unharmed(&mut self) {
        self.expect_steady();
        self.expect_regular_served();
        // A new client needs a seat, and a large body needs buffers. Either may be refused until
        // the bad clients have lost theirs.
        let large = vec![b'x'; MIB / 2];
        eventually(&format!("room for a large body ({})", self.name), || {
            let mut socket = self.http().writer();
            let mut status = [0; 12];
            socket.write_all(&request("POST /v1/queues/regular/messages", &[], &large)).is_ok()
                && socket.read_exact(&mut status).is_ok()
                && &status == b"HTTP/1.1 200"
        });
        self.regular.expect_pop(&large);
        let mut http = self.http();
        http.put("regular", "hi");
        assert_eq!(http.drain("regular"), ["hi"]);
        self.expect_bounded();
    }

    /// The same for a broker whose memory is rightly full: sends are refused, and takes go on.
    #[track_caller]
    pub fn expect_full(&mut self) {
        self.expect_steady();
        // What the bad client's buffers held is free again, and soon used up.
        let body = [b'x'; 100];
        let refusal = (0..MIB / 50)
            .map(|_| self.regular.send(lineup::push(1, body)).read_line("\r\n"))
            .find(|reply| reply != "+OK");
        assert_eq!(refusal.as_deref(), Some("-Out of memory"), "{}", self.name);
        let mut http = self.http();
        http.post("/v1/queues/regular/messages", body).fails(429, "out of memory");
        assert_eq!(http.drain("kept"), ["from before"]);
        self.expect_bounded();
    }

    /// Until enough of a crowd is cut off, the replies that wait for buffers rightly fill the memory.
    #[track_caller]
    pub fn await_evictions(&self) {
        eventually("the crowd to give up its memory", || {
            // A debug build takes so long over a crowd's large replies that a scrape may time out.
            let page = self.get("/metrics").body;
            Site::metric_in(&page, "quintet_disconnects_total") > 0
                && Site::metric_in(&page, "quintet_memory_used_bytes")
                    < self.max_memory as u64 * 3 / 4
        });
    }

    #[track_caller]
    pub fn expect_regular_served(&mut self) {
        self.regular.push(1, "hi");
        self.regular.expect_pop("hi");
    }

    /// Expects the broker to come to rest within its memory, and its probes to answer.
    #[track_caller]
    pub fn expect_steady(&self) {
        self.expect_rest();
        for probe in ["/healthz", "/readyz", "/metrics"] {
            assert_eq!(self.get(probe).status, 200, "{probe} ({})", self.name);
        }
        self.expect_bounded();
    }

    #[track_caller]
    pub fn expect_rest(&self) {
        self.process.await_rest(&self.name);
    }

    #[track_caller]
    fn expect_bounded(&self) {
        let (peak, bound) = self.peak_and_bound();
        assert!(peak <= bound, "{}: a peak of {peak} bytes, over {bound}", self.name);
    }

    fn peak_and_bound(&self) -> (usize, usize) {
        (self.process.peak_memory() as usize, self.max_memory * 3 / 2 + 32 * MIB)
    }
}

impl Drop for Trial {
    fn drop(&mut self) {
        if !thread::panicking() {
            let (peak, bound) = self.peak_and_bound();
            println!("{}: a peak of {} MiB, of {} allowed", self.name, peak / MIB, bound / MIB);
        }
    }
}

impl Deref for Trial {
    type Target = Broker;

    fn deref(&self) -> &Broker {
        &self.broker
    }
}
