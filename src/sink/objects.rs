//! A range of a stream's messages as one object: compressed JSON lines.

use std::io;

use reqwest::header::HeaderMap;

use super::encoder::{Payload, compress};
use crate::broker::streams::Collector;
use crate::config::sinks::{Compression, DatedPath, Sink};
use crate::model::MessageId;
use crate::protocol::json::MessageWriter;
use crate::storage::block::Record;

/// This much is compressed at a time, so that the lines of a whole object are never in memory.
const FRAME: usize = 1 << 20;

pub struct Object {
    compression: Compression,
    /// Absent if it must take whatever it is given.
    limits: Option<Limits>,
    first: Option<MessageId>,
    /// The offset of a message that was left out, because it belongs under a later prefix. Earlier times
    /// cause no cut, or a restore beside live traffic would make an object of each message.
    pub cut_at: Option<u64>,
    count: usize,
    plain_size: usize,
    checksum: crc32fast::Hasher,
    writer: MessageWriter,
    lines: Vec<u8>,
    frames: io::Result<Vec<u8>>,
}

struct Limits {
    messages: usize,
    plain_size: usize,
    memory: usize,
    prefix: DatedPath,
}

impl Object {
    /// It may take `memory` bytes. `None` is for a repeat, which must hold its whole range, and so has no
    /// limits.
    pub fn new(sink: &Sink, memory: Option<usize>) -> Self {
        let limits = sink.bucket().zip(memory).map(|(bucket, memory)| Limits {
            messages: sink.batch,
            plain_size: sink.batch_bytes,
            memory,
            prefix: bucket.prefix.clone(),
        });
        Self {
            compression: sink.compression,
            limits,
            first: None,
            cut_at: None,
            count: 0,
            plain_size: 0,
            checksum: crc32fast::Hasher::new(),
            writer: MessageWriter::default(),
            lines: Vec::new(),
            frames: Ok(Vec::new()),
        }
    }

    pub fn memory_size(&self) -> usize {
        self.lines.len() + self.frames.as_ref().map_or(0, Vec::len)
    }

    fn end_frame(&mut self) {
        self.checksum.update(&self.lines);
        let frame = compress(self.compression, std::mem::take(&mut self.lines));
        match (&mut self.frames, frame) {
            (Ok(frames), Ok(frame)) => frames.extend_from_slice(&frame),
            (frames, frame) => _ = frame.map_err(|error| *frames = Err(error)),
        }
    }

    /// `None` if it has no message. Its name has a checksum of its lines, so that it replaces only an
    /// equal object: another filter, or a restore, can start at the same message and have less.
    pub fn finish(mut self) -> io::Result<Option<Payload>> {
        let Some(id) = self.first else { return Ok(None) };
        if !self.lines.is_empty() {
            self.end_frame();
        }
        let suffix = match self.compression {
            Compression::None => "",
            Compression::Gzip => ".gz",
            Compression::Zstd => ".zst",
        };
        Ok(Some(Payload {
            bytes: self.frames?.into(),
            count: self.count,
            plain_size: self.plain_size,
            fields: HeaderMap::new(),
            time: id.time,
            name: format!("{id}-{:08x}.jsonl{suffix}", self.checksum.finalize()),
        }))
    }
}

impl Collector for Object {
    fn add(&mut self, offset: u64, record: Record<'_>) {
        let first = *self.first.get_or_insert(record.id);
        let is_later =
            |it: &Limits| it.prefix.period(record.id.time) > it.prefix.period(first.time);
        if self.limits.as_ref().is_some_and(is_later) {
            self.cut_at = Some(offset);
            return;
        }
        let before = self.lines.len();
        self.writer.write_record(offset, record, &mut self.lines);
        self.lines.push(b'\n');
        self.count += 1;
        self.plain_size += self.lines.len() - before;
        if self.lines.len() >= FRAME {
            self.end_frame();
        }
    }

    fn is_full(&self) -> bool {
        self.cut_at.is_some()
            || self.limits.as_ref().filter(|_| self.count > 0).is_some_and(|limits| {
                self.count >= limits.messages
                    || self.plain_size >= limits.plain_size
                    || self.memory_size() >= limits.memory
            })
    }

    fn appetite(&self) -> usize {
        usize::MAX
    }
}
