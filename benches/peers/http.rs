//! Quintet's HTTP API, as the generator speaks it.

use anyhow::{Context, Result, ensure};
use memchr::memmem;

use crate::text::{number, put, unexpected};
use std::io::{Read, Write};
use std::net::TcpStream;

pub const LEASE: &str = "take?lease=1h";

/// Writes a request to the queue `q`, whose body is these parts.
pub fn post(out: &mut Vec<u8>, action: &str, parts: &[&[u8]]) {
    head(out, action, parts.iter().map(|part| part.len()).sum());
    parts.iter().for_each(|part| out.extend_from_slice(part));
}

pub fn head(out: &mut Vec<u8>, action: &str, length: usize) {
    out.extend_from_slice(b"POST /v1/queues/q/");
    out.extend_from_slice(action.as_bytes());
    put(out, " HTTP/1.1\r\nHost: localhost\r\nContent-Length: ", length as u64, "\r\n\r\n");
}

/// The body of the first response in `input` and that response's length, if it is whole.
pub fn answer(input: &[u8]) -> Result<Option<(&[u8], usize)>> {
    let Some(start) = memmem::find(input, b"\r\n\r\n").map(|end| end + 4) else { return Ok(None) };
    ensure!(input.starts_with(b"HTTP/1.1 200"), unexpected(input));
    let end = start + number(between(&input[..start], b"content-length: ", b'\r')?)?;
    Ok(input.get(start..end).map(|body| (body, end)))
}

/// The body and the id of the one message in a take's answer. `None` for a send's or an ack's.
pub fn leased(answer: &[u8]) -> Result<Option<(&[u8], &[u8])>> {
    if answer.starts_with(br#"{"accepted":1,"#) || answer == br#"{"settled":1,"stale":0}"# {
        return Ok(None);
    }
    ensure!(answer.ends_with(b"]}") || answer.ends_with(br#""stale":0}"#), unexpected(answer));
    Ok(Some((between(answer, br#""body":""#, b'"')?, between(answer, br#""id":""#, b'"')?)))
}

fn between<'a>(text: &'a [u8], before: &[u8], after: u8) -> Result<&'a [u8]> {
    let rest = memmem::find(text, before).map(|start| &text[start + before.len()..]);
    rest.and_then(|rest| rest.get(..memchr::memchr(after, rest)?)).with_context(|| unexpected(text))
}

/// Sends a request, and waits until it has succeeded.
pub fn call(socket: &mut TcpStream, request: &[u8]) -> Result<()> {
    socket.write_all(request)?;
    let mut received = Vec::new();
    while answer(&received)?.is_none() {
        let mut block = [0; 512];
        let length = socket.read(&mut block)?;
        ensure!(length > 0, "the broker has closed the connection");
        received.extend_from_slice(&block[..length]);
    }
    Ok(())
}
