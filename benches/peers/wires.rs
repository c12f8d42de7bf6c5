//! The queue protocols, as the generator speaks them.

use std::ops::Range;

use anyhow::{Context, Result, bail};

use crate::engine::Greeting;
use crate::http;
use crate::server::Broker;
use crate::text::{field, line, number, put, unexpected};

pub const NATS_HELLO: &str = "CONNECT {\"verbose\":false}\r\n";

/// What a reply means.
pub enum Event<'a> {
    Ack,
    Body(&'a [u8]),
    /// A body that must still be deleted, under this id.
    Reserved(&'a [u8], &'a [u8]),
    /// A body whose lease the next take acknowledges, under this id.
    Leased(&'a [u8], &'a [u8]),
    /// A body that must still be acknowledged, at this subject.
    Pulled(&'a [u8], &'a [u8]),
    Ping,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wire {
    Lineup,
    /// Every message has a priority of its own, spread over a backlog of this size.
    LineupRanked(u64),
    Msglite,
    TinyMq,
    /// Every message has a time to live of its own.
    TinyMqTimed,
    /// Messages go to this many names in turn.
    TinyMqNames(u64),
    Queued,
    /// A HAS follows every send.
    QueuedAsking,
    /// A take leases, and a request of its own acknowledges.
    Http,
    /// A take leases, and acknowledges the message before.
    HttpAckInTake,
    Redis,
    Beanstalkd,
    /// Replies go to the inbox with this number.
    JetStream(u64),
}

impl Wire {
    pub fn broker(self) -> Broker {
        match self {
            Self::Lineup | Self::LineupRanked(_) => Broker::Quintet("lineup"),
            Self::Msglite => Broker::Quintet("msglite"),
            Self::TinyMq | Self::TinyMqTimed | Self::TinyMqNames(_) => Broker::Quintet("tinymq"),
            Self::Queued | Self::QueuedAsking => Broker::Quintet("queued"),
            Self::Http | Self::HttpAckInTake => Broker::Quintet("http"),
            Self::Redis => Broker::Redis,
            Self::Beanstalkd => Broker::Beanstalkd,
            Self::JetStream(_) => Broker::Nats,
        }
    }

    /// The wire as one client speaks it.
    pub fn of(self, client: usize) -> Self {
        match self {
            Self::JetStream(_) => Self::JetStream(client as u64),
            _ => self,
        }
    }

    pub fn greeting(self, client: usize) -> Greeting {
        match self {
            Self::JetStream(_) => Greeting(
                format!("{NATS_HELLO}SUB inbox.{client} 1\r\nPING\r\n").into(),
                b"PONG\r\n",
            ),
            _ => Greeting::default(),
        }
    }

    /// A body of `size` bytes as it looks on the wire.
    pub fn body(self, size: usize) -> Vec<u8> {
        match self {
            Self::Queued | Self::QueuedAsking => {
                base64::Engine::encode(&base64::prelude::BASE64_STANDARD, vec![b'x'; size])
                    .into_bytes()
            }
            _ => vec![b'x'; size],
        }
    }

    pub fn acks_per_send(self) -> usize {
        match self {
            Self::Msglite => 0,
            Self::QueuedAsking => 2,
            _ => 1,
        }
    }

    /// Writes the send of message number `id`.
    pub fn send(self, out: &mut Vec<u8>, id: u64, body: &[u8]) {
        let size = body.len() as u64;
        let scattered = |range: u64| (id.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 20) % range;
        match self {
            Self::Lineup => put(out, "PUSH 1 ", size, "\r\n"),
            Self::LineupRanked(backlog) => {
                put(out, "PUSH ", ((id + scattered(2 * backlog)) << 24) | (id & 0xFF_FFFF), " ");
                put(out, "", size, "\r\n");
            }
            Self::Msglite => put(out, "> ", size, " 600 q\r\n"),
            Self::TinyMq => put(out, "PUT 1.0 L1 ", size, " q\r\n"),
            Self::TinyMqTimed => {
                put(out, "PUT 1.0 L1|T", 600_000 + scattered(10_000_000), " ");
                put(out, "", size, " q\r\n");
            }
            Self::TinyMqNames(names) => {
                put(out, "PUT 1.0 L1 ", size, " ");
                put(out, "q", id % names, "\r\n");
            }
            Self::Queued | Self::QueuedAsking => out.extend_from_slice(b"ENQUE "),
            Self::Http | Self::HttpAckInTake => return http::post(out, "messages", &[body]),
            Self::Redis => put(out, "*3\r\n$5\r\nRPUSH\r\n$1\r\nq\r\n$", size, "\r\n"),
            Self::Beanstalkd => put(out, "put 1 0 600 ", size, "\r\n"),
            Self::JetStream(inbox) => {
                put(out, "PUB q inbox.", inbox, " ");
                put(out, "", size, "\r\n");
            }
        }
        out.extend_from_slice(body);
        out.extend_from_slice(match self {
            Self::TinyMq | Self::TinyMqTimed | Self::TinyMqNames(_) => b"",
            Self::Queued => b"\n",
            Self::QueuedAsking => b"\nHAS 47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU=\n",
            _ => b"\r\n",
        });
    }

    /// Writes the request that removes a reserved message.
    pub fn delete(self, out: &mut Vec<u8>, id: &[u8]) {
        match self {
            Self::Http => http::post(out, "ack", &[br#"{"ids":[""#, id, br#""]}"#]),
            _ => out.extend([b"delete ", id, b"\r\n"].into_iter().flatten()),
        }
    }

    /// Writes the takes with these numbers. They use up `lease`, if the wire has given one.
    pub fn take(self, out: &mut Vec<u8>, turns: Range<u64>, lease: &mut Vec<u8>) {
        match self {
            Self::HttpAckInTake if !turns.is_empty() && !lease.is_empty() => {
                http::post(out, http::LEASE, &[br#"{"ack":[""#, lease, br#""]}"#]);
                lease.clear();
            }
            Self::JetStream(inbox) if !turns.is_empty() => {
                let batch = turns.end - turns.start;
                put(out, "PUB $JS.API.CONSUMER.MSG.NEXT.q.c inbox.", inbox, " ");
                put(out, "", u64::from(batch.ilog10()) + 1, "\r\n");
                put(out, "", batch, "\r\n");
            }
            _ => turns.for_each(|turn| self.take_one(out, turn)),
        }
    }

    fn take_one(self, out: &mut Vec<u8>, turn: u64) {
        out.extend_from_slice(match self {
            Self::Lineup | Self::LineupRanked(_) => b"POP\r\n",
            Self::Msglite => b"< 1 q\r\n",
            Self::TinyMq | Self::TinyMqTimed => b"GET 1.0 T0 0 q\r\n",
            Self::TinyMqNames(names) => return put(out, "GET 1.0 T0 0 q", turn % names, "\r\n"),
            Self::Queued | Self::QueuedAsking => b"DEQUE\n",
            Self::Redis => b"*2\r\n$4\r\nLPOP\r\n$1\r\nq\r\n",
            Self::Http | Self::HttpAckInTake => return http::post(out, http::LEASE, &[]),
            Self::Beanstalkd => b"reserve\r\n",
            Self::JetStream(_) => unreachable!("a pull asks for its whole batch"),
        });
    }

    /// The first reply in `input` and its length, if it is whole.
    pub fn parse(self, input: &[u8]) -> Result<Option<(Event<'_>, usize)>> {
        if let Self::Http | Self::HttpAckInTake = self {
            let Some((answer, length)) = http::answer(input)? else { return Ok(None) };
            let event = match http::leased(answer)? {
                None => Event::Ack,
                Some((body, id)) if self == Self::Http => Event::Reserved(body, id),
                Some((body, id)) => Event::Leased(body, id),
            };
            return Ok(Some((event, length)));
        }
        let Some((line, start)) = line(input) else { return Ok(None) };
        let (length, trailer) = match line {
            b"+OK"
            | b"OK"
            | b"FALSE"
            | b"REP 1.0 OK 0"
            | b"DELETED"
            | [b':', ..]
            | [b'I', b'N', b'S', ..] => {
                return Ok(Some((Event::Ack, start)));
            }
            [b'I', b'T', b'E', b'M', b' ', body @ ..] => {
                return Ok(Some((Event::Body(body), start)));
            }
            [b'M', b'S', b'G', ..] => return parse_nats(line, input, start),
            b"PING" => return Ok(Some((Event::Ping, start))),
            [b'$', length @ ..] => (length, 2),
            [b'>', ..] => (field(line, 1)?, 2),
            [b'R', b'E', b'S', ..] => (field(line, 2)?, 2),
            _ => (line.strip_prefix(b"REP 1.0 OK ").with_context(|| unexpected(line))?, 0),
        };
        let end = start + number(length)?;
        if input.len() < end + trailer {
            return Ok(None);
        }
        let body = &input[start..end];
        let event = if self == Self::Beanstalkd {
            Event::Reserved(body, field(line, 1)?)
        } else {
            Event::Body(body)
        };
        Ok(Some((event, end + trailer)))
    }
}

/// A pulled message or the confirmation of a publish, whose payload begins at `start`.
fn parse_nats<'a>(
    head: &'a [u8],
    input: &'a [u8],
    start: usize,
) -> Result<Option<(Event<'a>, usize)>> {
    let pulled = head.starts_with(b"MSG q ");
    let end = start + number(field(head, if pulled { 4 } else { 3 })?)?;
    if input.len() < end + 2 {
        return Ok(None);
    }
    let event = match &input[start..end] {
        body if pulled => Event::Pulled(body, field(head, 3)?),
        answer if answer.starts_with(br#"{"stream":"#) => Event::Ack,
        answer => bail!(unexpected(answer)),
    };
    Ok(Some((event, end + 2)))
}

/// How many bytes at the start of a body hold its number.
pub const STAMP: usize = 8;
/// Numbers a body, in letters that every protocol carries and that are valid Base64.
pub fn stamp(body: &mut [u8], id: u64) {
    for (index, letter) in body[..STAMP].iter_mut().enumerate() {
        *letter = b'A' + ((id >> (4 * index)) & 15) as u8;
    }
}

/// The number of a body, once its other bytes have been checked against `template`.
pub fn read_stamp(body: &[u8], template: &[u8]) -> Result<u64> {
    if body.len() != template.len() || body[STAMP..] != template[STAMP..] {
        bail!(unexpected(body));
    }
    Ok(body[..STAMP]
        .iter()
        .rev()
        .fold(0, |id, letter| (id << 4) | u64::from(letter.wrapping_sub(b'A'))))
}
