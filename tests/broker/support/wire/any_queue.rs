//! Sending and taking in bulk, for tests that treat the four queue protocols alike.

use super::{lineup, msglite, queued, tinymq};
use crate::support::Site;

/// Requests in flight at once. Their replies (to sends) or they themselves (takes) fit in a
/// socket's buffer, so writing them all before reading cannot deadlock.
const WINDOW: usize = 256;

#[derive(Clone, Copy, Debug)]
pub enum QueueProtocol {
    TinyMq,
    Queued,
    Lineup,
    Msglite,
}

impl QueueProtocol {
    pub const ALL: [Self; 4] = [Self::TinyMq, Self::Queued, Self::Lineup, Self::Msglite];

    pub fn listener(self) -> &'static str {
        match self {
            Self::TinyMq => "tinymq",
            Self::Queued => "queued",
            Self::Lineup => "lineup",
            Self::Msglite => "msglite",
        }
    }

    /// The request that selects a queue and its reply. Both are empty where every request
    /// names its queue.
    pub fn select(self, queue: &str) -> (String, &'static str) {
        match self {
            Self::Queued | Self::Lineup => (format!("USE {queue}\r\n"), self.accepted()),
            Self::TinyMq | Self::Msglite => (String::new(), ""),
        }
    }

    /// A request that sends one message for one consumer.
    pub fn send_request(self, queue: &str, body: &[u8]) -> Vec<u8> {
        match self {
            Self::TinyMq => tinymq::put("L1", queue, body),
            Self::Queued => queued::enque(body).into_bytes(),
            Self::Lineup => lineup::push(1024, body),
            Self::Msglite => msglite::message(3600, queue, body),
        }
    }

    fn accepted(self) -> &'static str {
        match self {
            Self::TinyMq => tinymq::OK,
            Self::Queued => "OK\n",
            Self::Lineup => "+OK\r\n",
            Self::Msglite => "",
        }
    }

    /// Sends the bodies on a new connection and waits until the broker is done with them.
    #[track_caller]
    pub fn send(self, site: &Site, queue: &str, bodies: &[impl AsRef<[u8]>]) {
        let mut client = site.connect(self.listener());
        let (select, selected) = self.select(queue);
        client.send(select).expect(selected);
        for window in bodies.chunks(WINDOW) {
            let requests: Vec<_> =
                window.iter().map(|body| self.send_request(queue, body.as_ref())).collect();
            client.send(requests.concat());
            client.expect(self.accepted().repeat(window.len()));
        }
        client.half_close().expect_closed();
    }

    /// Takes everything from a queue on a new connection, and expects exactly these bodies.
    #[track_caller]
    pub fn expect_contents(self, site: &Site, queue: &str, bodies: &[impl AsRef<[u8]>]) {
        match self {
            Self::TinyMq => {
                let mut client = site.tinymq();
                for window in bodies.chunks(WINDOW) {
                    client.send(tinymq::get("L1", queue).repeat(window.len()));
                    for body in window.iter().map(AsRef::as_ref) {
                        client.expect(format!("REP 1.0 OK {}\r\n", body.len()));
                        client.expect(body);
                    }
                }
                client.expect_empty(queue);
            }
            Self::Queued => {
                let mut client = site.queued();
                client.use_queue(queue);
                for window in bodies.chunks(WINDOW) {
                    client.send("DEQUE\n".repeat(window.len()));
                    for body in window {
                        client.expect(format!("ITEM {}\n", queued::base64(body)));
                    }
                }
                client.expect_empty();
            }
            Self::Lineup => {
                let mut client = site.lineup();
                client.use_queue(queue);
                for window in bodies.chunks(WINDOW) {
                    client.send("POP\r\n".repeat(window.len()));
                    for body in window {
                        client.expect(lineup::popped(body));
                    }
                }
                client.expect_empty();
            }
            Self::Msglite => {
                let mut client = site.msglite();
                for window in bodies.chunks(WINDOW) {
                    client.send(format!("< 0 {queue}\r\n").repeat(window.len()));
                    for body in window {
                        client.expect_delivery(queue, body);
                    }
                }
                client.expect_empty(queue);
            }
        }
    }
}
