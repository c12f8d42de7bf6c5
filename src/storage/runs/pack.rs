//! The bytes of a cold run: its heads, its envelopes and its bodies, compressed together.
//!
//! The types here are part of the stored format.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use crate::model::{Entry, Envelopes, Name, RunId, Stamper, Time};
use crate::storage::compression::{compress, expand};
use crate::storage::record::{Options, checked, checksummed, decode, encode};

/// The most messages that a run may claim to have. A real one has a quarter of this at most.
pub const MOST_MESSAGES: usize = 1 << 16;
/// This much of the bodies is compressed first, to see whether the rest is worth it.
const SAMPLE: usize = 16 * 1024;

#[derive(Serialize, Deserialize)]
struct Header {
    run: RunId,
    /// Present if the rest is a zstd frame.
    expanded_size: Option<usize>,
}

/// Like values lie together, where they compress to almost nothing. The bodies follow.
#[derive(Default, Serialize, Deserialize)]
struct Columns {
    /// From each arrival to the next, starting at zero.
    gaps: Vec<u64>,
    sizes: Vec<u32>,
    /// Each with the number of messages in a row that have them.
    options: Vec<(u32, Options)>,
    /// By position in the run.
    envelopes: Envelopes,
}

/// The entries must be loaded, and in order of arrival.
pub fn pack(run: RunId, queue: &Name, entries: &[Entry]) -> Vec<u8> {
    let mut columns = Columns::default();
    let mut previous = Time(0);
    for (number, entry @ Entry { arrived, message }) in (0..).zip(entries) {
        columns.gaps.push(arrived.0 - std::mem::replace(&mut previous, *arrived).0);
        columns.sizes.push(message.body.len() as u32);
        match (columns.options.last_mut(), Options::beside_headers(message)) {
            (Some((count, last)), options) if *last == options => *count += 1,
            (_, options) => columns.options.push((1, options)),
        }
        if message.id().is_some() || message.headers().is_some() {
            columns.envelopes.push(number, entry.id(queue), message.headers());
        }
    }
    let mut plain = encode(&columns);
    plain.reserve_exact(columns.sizes.iter().map(|&size| size as usize).sum());
    entries.iter().for_each(|entry| plain.extend_from_slice(&entry.message.body));
    let compressed = compress_if_promising(&plain);
    let mut packed =
        encode(&Header { run, expanded_size: compressed.as_ref().map(|_| plain.len()) });
    let content = compressed.unwrap_or(plain);
    packed.reserve_exact(content.len() + 4);
    packed.extend_from_slice(&content);
    checksummed(packed)
}

/// Packing is a second write, so it is not spent on what a sample shows to be incompressible.
fn compress_if_promising(plain: &[u8]) -> Option<Vec<u8>> {
    let middle = plain.len() / 2;
    if middle >= 4 * SAMPLE {
        compress(&plain[middle..middle + SAMPLE])
            .or_else(|| compress(&plain[plain.len() - SAMPLE..]))?;
    }
    compress(plain)
}

/// The entries of `run`, in order of arrival. `None` if the bytes are damaged.
pub fn unpack(run: RunId, packed: &[u8]) -> Option<Vec<Entry>> {
    let (header, content) =
        decode::<Header>(checked(packed)?).filter(|(header, _)| header.run == run)?;
    let plain = match header.expanded_size {
        None => Cow::Borrowed(content),
        Some(size) => expand(content, size)?.into(),
    };
    let (Columns { gaps, sizes, options, envelopes }, mut bodies) = decode(&plain)?;
    if gaps.len() != sizes.len()
        || gaps.len() > MOST_MESSAGES
        || gaps.iter().skip(1).any(|&gap| gap == 0)
    {
        return None;
    }
    let mut options =
        options.iter().flat_map(|(count, options)| std::iter::repeat_n(options, *count as usize));
    let mut entries = Vec::with_capacity(gaps.len());
    let mut arrived = 0_u64;
    for (gap, size) in gaps.into_iter().zip(sizes) {
        arrived = arrived.checked_add(gap)?;
        let message = options.next()?.message(bodies.split_off(..size as usize)?.into());
        entries.push(Entry { arrived: Time(arrived), message });
    }
    let mut stamped = 0;
    for (numbers, envelope) in envelopes.spans() {
        let span = entries
            .get_mut(usize::try_from(numbers.start).ok()?..usize::try_from(numbers.end).ok()?)?;
        (std::mem::replace(&mut stamped, numbers.end) <= numbers.start).then_some(())?;
        let mut stamper = Stamper::new(envelope.clone(), span.len());
        span.iter_mut().for_each(|entry| stamper.stamp(&mut entry.message));
    }
    bodies.is_empty().then_some(entries)
}
