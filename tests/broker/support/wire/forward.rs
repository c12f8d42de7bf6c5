//! Fluent Forward.

use rmp::encode;

/// 2026-01-02T03:04:05Z.
pub const SECONDS: u32 = 1_767_323_045;

pub fn text(text: impl AsRef<[u8]>) -> Vec<u8> {
    let mut out = Vec::new();
    encode::write_str_len(&mut out, text.as_ref().len() as u32).unwrap();
    [&out, text.as_ref()].concat()
}

pub fn array(items: &[Vec<u8>]) -> Vec<u8> {
    let mut out = Vec::new();
    encode::write_array_len(&mut out, items.len() as u32).unwrap();
    [out, items.concat()].concat()
}

pub fn map(pairs: &[(&str, Vec<u8>)]) -> Vec<u8> {
    let mut out = Vec::new();
    encode::write_map_len(&mut out, pairs.len() as u32).unwrap();
    out.extend(pairs.iter().flat_map(|(key, value)| [text(key), value.clone()].concat()));
    out
}

/// [`SECONDS`] and 7 ns, as an `EventTime`.
pub fn time() -> Vec<u8> {
    [&[0xd7, 0][..], &SECONDS.to_be_bytes(), &7_u32.to_be_bytes()].concat()
}

pub fn record(log: &str) -> Vec<u8> {
    map(&[("log", text(log))])
}

pub fn entry(log: &str) -> Vec<u8> {
    array(&[time(), record(log)])
}

/// A frame in Forward mode that asks for an acknowledgement.
pub fn chunk(id: &str, entries: &[Vec<u8>]) -> Vec<u8> {
    array(&[text("app"), array(entries), map(&[("chunk", text(id))])])
}

pub fn ack(id: &str) -> Vec<u8> {
    map(&[("ack", text(id))])
}
