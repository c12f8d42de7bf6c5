//! What must hold for every input to each parser. Only `cargo fuzz` and the tests build this.

#![allow(clippy::unwrap_used, reason = "a panic is how a fault is reported")]

mod sqs;
pub(crate) mod streams;

use std::time::{Duration, Instant};

pub use sqs::sqs;
use streams::MAX_BODY;

use crate::cluster::wire::{Call, Heartbeat, Note, Presence};
use crate::cluster::{Channel, Frame, wire};
use crate::config::Framing;
use crate::config::sinks::{Parse, Parsing};
use crate::model::fields::{FieldNames, Fields, Record};
use crate::model::queue::Queue;
use crate::model::{
    Command, Destination, Entry, Fetch, Filter, Headers, Message, Name, Op, ReplicaId, Time,
    Wildcard, text,
};
use crate::protocol::compression::Compression;
use crate::protocol::records::{Limits, Records};
use crate::protocol::{
    Forward, Lineup, MiniMonkey, Msglite, Queued, Redis, Request, Syslog, TinyMq, batch, loki,
    otlp, proxy, restore,
};
use crate::storage::{self, block};

/// A client's bytes.
pub fn tinymq(input: &[u8]) {
    streams::check(TinyMq::new(MAX_BODY), input);
}

/// A client's bytes.
pub fn queued(input: &[u8]) {
    streams::check(Queued::new(MAX_BODY), input);
}

/// A client's bytes.
pub fn lineup(input: &[u8]) {
    streams::check(Lineup::new(MAX_BODY), input);
}

/// A client's bytes.
pub fn msglite(input: &[u8]) {
    streams::check(Msglite::new(MAX_BODY), input);
}

/// A client's bytes.
pub fn minimonkey(input: &[u8]) {
    streams::check(MiniMonkey::new(MAX_BODY), input);
}

/// A client's bytes, and a pattern.
pub fn redis(input: &[u8]) {
    streams::check(Redis::new(MAX_BODY, 0), input);
    streams::decode(Redis::new(MAX_BODY, 0).passing_oversized(true), input.chunks(7));
    if let Ok(name) = Name::parse(input) {
        let is_literal = Wildcard::literal_start(&name) == &*name;
        assert!(Wildcard::new(&name).matches(&name) || !is_literal);
    }
}

/// A client's bytes.
pub fn syslog(input: &[u8]) {
    let syslog = |framing| Syslog::new(Destination::queue(Name::syslog_queue()), MAX_BODY, framing);
    for framing in [Framing::OctetCounted, Framing::Newline, Framing::Nul] {
        streams::check(syslog(framing), input);
    }
    // A NUL that comes in the same read as the first record changes where that ends.
    streams::decode(syslog(Framing::Auto), [input]);
    for start in [&b"<1>\0"[..], b"<1>\n<1>\n", b"3 <1>"] {
        streams::check(syslog(Framing::Auto), &[start, input].concat());
    }
}

/// A client's bytes. Each record is JSON.
pub fn forward(input: &[u8]) {
    let forward = Forward::new(Destination::queue(Name::logs_queue()), MAX_BODY, 0);
    streams::check(forward.clone(), input);
    for request in streams::decode(forward, [input]) {
        let (_, messages) = match request {
            Request::Run(Command::Send(group)) => group,
            Request::Run(Command::Store(chunk)) => chunk.group,
            _ => continue,
        };
        for message in messages {
            assert!(message.body.len() <= MAX_BODY);
            serde_json::from_slice::<serde::de::IgnoredAny>(&message.body).unwrap();
        }
    }
}

/// A push in JSON, or in protobuf without its Snappy.
pub fn loki(input: &[u8]) {
    let limits = Limits { max_message: MAX_BODY, memory: 1 << 16 };
    let pushes = [loki::from_json(input, None, limits), loki::from_protobuf(input, None, limits)];
    for records in pushes.into_iter().flatten() {
        assert!(records.memory_size <= limits.memory);
        for message in records.messages {
            assert!(message.body.len() <= MAX_BODY);
            assert!(Headers::pairs(message.headers()).all(|(name, _)| !Headers::is_reserved(name)));
        }
    }
}

/// A request in protobuf or JSON, a compressed body, or a record for the OTLP sink. What a sink sends
/// comes in again as the same messages.
pub fn otlp(input: &[u8]) {
    let limits = Limits { max_message: 1 << 20, memory: 1 << 24 };
    let export = |messages: &[Message]| {
        let entries =
            messages.iter().map(|message| Entry { arrived: Time(1), message: message.clone() });
        otlp::export(
            &Name::logs_queue(),
            Vec::from_iter(entries).iter(),
            &Default::default(),
            usize::MAX,
        )
        .0
    };
    let shown = |message: &Message| {
        let mut headers =
            Vec::from_iter(Headers::pairs(message.headers()).map(|(a, b)| [a, b].concat()));
        headers.sort();
        (message.body.clone(), headers)
    };
    for request in [input.to_vec()].into_iter().chain(otlp::from_json(input)) {
        let Ok(Records { messages, .. }) = otlp::import(&request, None, limits) else {
            continue;
        };
        let again = otlp::import(&export(&messages), None, limits).unwrap().messages;
        assert!(messages.iter().map(shown).eq(again.iter().map(shown)));
        for mut message in messages {
            let before = message.headers().unwrap().clone();
            message.set_headers(Headers::new(before.iter().map(|(name, value)| (value, name))));
            otlp::reconcile(&mut message, &before, &mut Default::default());
            otlp::import(&export(&[message]), None, limits).unwrap();
        }
    }
    let converted = otlp::import(&export(&[Message::new(input)]), None, limits).unwrap().messages;
    assert_eq!(&*converted[0].body, input);
    for compression in
        [Compression::Gzip, Compression::Deflate, Compression::Zstd, Compression::Snappy]
    {
        assert!(
            compression.unpack(input, 1000).ok().flatten().is_none_or(|plain| plain.len() <= 1000)
        );
    }
    (0..=input.len().min(200)).for_each(|length| _ = proxy::parse(&input[..length]));
}

/// The body of an HTTP batch. Records lie in order, and no line's bytes are left out.
pub fn batch(input: &[u8]) {
    let _ = text::decode(input);
    let Ok(body) = text::unmark(input) else { return };
    let lines: Vec<_> = batch::lines(&body).unwrap().into_iter().flatten().collect();
    let content = |bytes: &[u8]| bytes.iter().filter(|byte| !b"\r\n\0".contains(byte)).count();
    assert_eq!(
        lines.iter().map(|line| content(&body[line.clone()])).sum::<usize>(),
        content(&body)
    );

    let _ = (batch::binary_format(input), batch::text(&body), batch::counted(&body));
    let values: Vec<_> = batch::json(&body).unwrap_or_default().into_iter().flatten().collect();
    for value in &values {
        serde_json::from_str::<serde::de::IgnoredAny>(&String::from_utf8_lossy(
            &body[value.clone()],
        ))
        .unwrap();
    }
    for records in [lines, values] {
        assert!(records.windows(2).all(|pair| pair[0].end <= pair[1].start));
    }
}

/// A body. Whatever is read of it makes a record that a receiver accepts.
pub fn fields(input: &[u8]) {
    let names = FieldNames::default();
    let fields = Fields::new(None, input, &names);
    for name in ["timestamp", "severity", "message", "service.name", "trace_id", "a.b", "a"] {
        let _ = fields.get(name);
    }
    if let Ok(text) = str::from_utf8(input)
        && let Some(record) = Record::json(text.into())
        && let Ok(expected) = serde_json::from_str::<serde_json::Map<_, _>>(text)
    {
        assert!(expected.keys().all(|key| record.get(key).is_some()));
        assert!(record.keys().all(|key| expected.contains_key(&*key)));
    }
    let entry = Entry { arrived: Time(1), message: Message::new(input) };
    for parse in [Parse::Metadata, Parse::Full] {
        let parsing = Parsing { parse, names: names.clone().into() };
        let (request, _) = otlp::export(&Name::logs_queue(), [&entry].into_iter(), &parsing, 0);
        let limits = Limits { max_message: 1 << 20, memory: 1 << 24 };
        let messages = otlp::import(&request, None, limits).unwrap().messages;
        assert!(parse == Parse::Full || *messages[0].body == *input);
        assert!(!otlp::show(&request).is_empty());
    }
}

/// A filter, and after a line feed a body. Neither a warning nor a search rules out what matches.
pub fn filter(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let (filter, body) = text.split_once('\n').unwrap_or((&text, ""));
    let Ok(filter) = filter.parse::<Filter>() else { return };
    let matches = filter.matches(&Fields::new(None, body.as_bytes(), &FieldNames::default()));
    assert!(!(filter.is_contradictory() && matches));
    assert!(filter.may_match_within(body.as_bytes()) || !matches);
}

/// A block without its checksum, or a line to restore. What is restored comes out of a block as it was.
pub fn history(input: &[u8]) {
    let packed = block::with_checksum(input);
    block::merge(&[packed.clone(), packed]);
    let limits = Limits { max_message: MAX_BODY, memory: 1 << 16 };
    let added = Headers::layer(&mut vec![(restore::RESTORED_BY, "u")], Box::default(), None);
    let restored = restore::read([input].into_iter(), &added, Time::NEVER, limits);
    for message in restored.into_iter().flat_map(|records| records.messages) {
        let mut builder = block::Builder::with_capacity(0);
        builder.add(block::Record::of(&message));
        let packed = builder.finish(false);
        let expanded = block::Expanded::of(&packed).unwrap();
        let records = expanded.records().unwrap();
        let found = records.get(0);
        assert_eq!(
            (Some(found.id), found.headers, found.body),
            (message.id(), message.headers(), &*message.body)
        );
    }
}

/// A row of the database, without its checksum, which no fuzzer would guess.
pub fn data_directory(input: &[u8]) {
    check_entries(storage::disk::fuzz::read_row(input));
}

/// A slot's records, in [`pieces`] and without their checksums.
pub fn cluster_journal(input: &[u8]) {
    storage::nats::fuzz::replay(pieces(input)).into_iter().for_each(check_entries);
}

/// A heartbeat, a presence, a note, or frames in [`pieces`].
pub fn cluster_notes(input: &[u8]) {
    let _ = (Heartbeat::decode(input), wire::decode::<Presence>(input));
    let mut channel = Channel::new(ReplicaId(0), 100);
    channel.post(vec![0; 300]);
    let notes = pieces(input).filter_map(Frame::parse).flat_map(|frame| {
        channel.next_frame(Instant::now());
        channel.receive(&frame, 1000, Instant::now()).notes
    });
    for bytes in notes.chain([input.into()]) {
        let Some(note) = wire::decode::<Note>(&bytes) else { continue };
        assert_eq!(wire::decode(&wire::encode(&note)).as_ref(), Some(&note));
        let Note::Call(_, Call::Run { ops, .. }) = note else { continue };
        let mut queue = Queue::default();
        let sent = ops.into_owned().into_iter().filter_map(|op| match op {
            Op::Send(mut message, _) => Some(queue.receive(&mut message, Time(1))),
            _ => None,
        });
        check_entries(sent.collect());
    }
}

/// Runs of bytes, each after a byte that gives its length.
fn pieces(mut input: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (&length, rest) = input.split_first()?;
        let piece;
        (piece, input) = rest.split_at(rest.len().min(length.into()));
        Some(piece)
    })
}

/// Whatever was decoded can be queued and used, and a queue that is emptied has nothing left.
fn check_entries(entries: Vec<Entry>) {
    let mut queue = Queue::default();
    let count = entries.len();
    for entry in entries {
        queue.tick_past(entry.arrived);
        let _ = (entry.message.loaded_size(), entry.message.timeout_secs());
        queue.insert(entry);
    }
    assert_eq!(queue.held(), count);
    let mut gone = queue.expire(Time(1000), usize::MAX).len();
    queue.fetch(Fetch::Lease(Duration::from_secs(1)), Time(1000));
    gone += std::iter::from_fn(|| queue.pop_any()).count();
    assert_eq!((gone, queue.memory_size(), queue.counts().bytes), (count, 0, 0));
}

#[cfg(test)]
mod tests {
    use std::fs;

    /// The seeds include every input that has ever shown a fault.
    #[test]
    fn every_seed_passes() {
        macro_rules! targets {
            ($($target:ident),+) => { [$((stringify!($target), super::$target as fn(&[u8]))),+] };
        }
        let targets = targets!(
            tinymq,
            queued,
            lineup,
            msglite,
            minimonkey,
            redis,
            syslog,
            forward,
            loki,
            sqs,
            batch,
            otlp,
            fields,
            filter,
            history,
            data_directory,
            cluster_journal,
            cluster_notes
        );
        for (name, target) in targets {
            let seeds: Vec<_> =
                fs::read_dir(format!("{}/fuzz/seeds/{name}", env!("CARGO_MANIFEST_DIR")))
                    .unwrap()
                    .collect();
            assert!(!seeds.is_empty(), "{name} has no seeds");
            for seed in seeds.into_iter().map(|seed| seed.unwrap().path()) {
                println!("{}", seed.display());
                target(&fs::read(seed).unwrap());
            }
        }
    }
}
