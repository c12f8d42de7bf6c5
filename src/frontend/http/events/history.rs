//! A stream's history as events, and then what is added to it. All of it is read from the stream, so
//! there is no seam at which a message could be missed or repeated.

use std::cell::Cell;

use bytes::BytesMut;
use futures_util::StreamExt;
use futures_util::stream::{self, LocalBoxStream};

use super::encoder::{END, EventEncoder, put_missed};
use crate::broker::streams::{Collector, Scan};
use crate::protocol::json::MessageWriter;
use crate::storage::block::Record;

/// Pieces of about `size` bytes. They end if the stream cannot be read, and the client then resumes
/// with the id of its last event.
pub fn chunks(scan: Scan, has_envelope: bool, size: usize) -> LocalBoxStream<'static, BytesMut> {
    let next = move |mut scan: Scan| async move {
        loop {
            if scan.progress.is_past_end() {
                scan.progress.cursor = None;
            } else if scan.progress.is_at_end() {
                scan.await_change().await.ok()?;
            }
            let writer = has_envelope.then(MessageWriter::default);
            let chunk = Chunk { out: BytesMut::new(), writer, json: Vec::new(), size };
            let mut chunk = scan.search(chunk, || true).await.ok()?.out;
            let progress = &mut scan.progress;
            let lost = std::mem::take(&mut progress.missed) + std::mem::take(&mut progress.damaged);
            if lost > 0 {
                let events = chunk.split();
                put_missed(lost, &mut chunk);
                chunk.unsplit(events);
            }
            if !chunk.is_empty() {
                return Some((chunk, scan));
            }
        }
    };
    stream::unfold(scan, next).boxed_local()
}

struct Chunk {
    out: BytesMut,
    /// Present if each event is the whole message as JSON.
    writer: Option<MessageWriter>,
    json: Vec<u8>,
    size: usize,
}

impl Collector for Chunk {
    fn add(&mut self, offset: u64, record: Record<'_>) {
        for part in ["id: ", itoa::Buffer::new().format(offset), "\n"] {
            self.out.extend_from_slice(part.as_bytes());
        }
        self.json.clear();
        self.writer
            .iter_mut()
            .for_each(|writer| writer.write_record(offset, record, &mut self.json));
        let data = if self.writer.is_some() { &self.json } else { record.body };
        let mut encoder = EventEncoder::new(false);
        let done = Cell::new(0);
        while !encoder.put(data, &done, None, Default::default, data.len(), &mut self.out) {}
        self.out.extend_from_slice(END);
    }

    fn is_full(&self) -> bool {
        self.out.len() >= self.size
    }

    /// It asks for less than it could take, so that a piece seldom ends within a block.
    fn appetite(&self) -> usize {
        (self.size / 4).max(1).saturating_sub(self.out.len())
    }
}
