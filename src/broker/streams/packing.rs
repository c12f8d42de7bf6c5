//! Packing a send's messages into blocks.

use crate::model::rules::Retention;
use crate::model::stream::Block;
use crate::model::{Message, Refusal};
use crate::runtime::Runtime;
use crate::runtime::pools::PACKERS;
use crate::runtime::slices::{SLICE, Slicer};
use crate::storage::block::{Builder, Record};

/// What a message adds to a block besides its body and headers, at least.
const MESSAGE_WEIGHT: usize = 8;

/// Returns the blocks, each as the body of a message. The messages in `runs` must have their ids.
///
/// Half a block or more is compressed at once, so that it is written only once. It is cut into equal
/// parts, since a small remainder would cost a summary of its own.
pub async fn pack(
    runtime: &Runtime,
    retention: Retention,
    runs: &[&[Message]],
) -> Result<Vec<Message>, Refusal> {
    let mut slicer = Slicer::default();
    let slices = || runs.iter().flat_map(|run| run.chunks(SLICE));
    let mut left = 0;
    let mut previous = None;
    for slice in slices() {
        left += slice.iter().map(|it| weight(it, previous.replace(it))).sum::<usize>();
        slicer.count(slice.len()).await;
    }
    let full = Block::full_weight(retention, runtime.memory.limit());
    let is_loose = left < full / 2;
    let part = left / (left / full).max(1);

    let mut blocks = Vec::new();
    let mut builder = Builder::with_capacity(part + part / 16);
    let mut added = 0;
    let mut previous = None;
    for message in slices().flatten() {
        builder.add(Record::of(message));
        let weight = weight(message, previous.replace(message));
        added += weight;
        left -= weight;
        if added >= part && left >= part / 2 {
            let whole = std::mem::replace(&mut builder, Builder::with_capacity(part + part / 16));
            blocks.push(Message::new(PACKERS.run(|| whole.finish(false)).await?));
            added = 0;
        }
    }
    blocks.push(Message::new(match is_loose {
        true => builder.finish(true),
        false => PACKERS.run(|| builder.finish(false)).await?,
    }));
    Ok(blocks)
}

#[inline]
fn weight(message: &Message, previous: Option<&Message>) -> usize {
    let before = previous.and_then(Message::headers);
    MESSAGE_WEIGHT + message.body.len() + message.headers().map_or(0, |it| it.size_beyond(before))
}
