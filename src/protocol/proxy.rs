//! The PROXY header, with which a load balancer names its client.

use std::net::SocketAddr;

use proxy_header::{ParseConfig, ProxyHeader};

const BINARY: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
const STARTS: [&[u8]; 4] = [BINARY, b"PROXY TCP4 ", b"PROXY TCP6 ", b"PROXY UNKNOWN"];

/// A client may wait for an answer to this much of the binary form, such as an empty line.
const AMBIGUOUS: usize = 4;

const BINARY_HEAD: usize = 16;
const LONGEST_LINE: usize = 107;

/// `None` until that is known.
pub fn starts_with_header(input: &[u8]) -> Option<bool> {
    let needs_answer = input.len() <= AMBIGUOUS && BINARY.starts_with(input);
    let may_be = !needs_answer && STARTS.iter().any(|start| start.starts_with(input));
    let is = STARTS.iter().any(|start| input.starts_with(start));
    (is || !may_be).then_some(is)
}

pub enum Header {
    /// At least this many more bytes belong to it.
    Partial(usize),
    /// A balancer's own connections name no client.
    Whole(Option<SocketAddr>),
    Invalid,
}

/// `input` must not go past the header.
pub fn parse(input: &[u8]) -> Header {
    let agrees = |start: &&[u8]| input.iter().zip(*start).all(|(a, b)| a == b);
    let missing = match input {
        _ if !STARTS.iter().any(agrees) => return Header::Invalid,
        [b'P', .., b'\n'] => 0,
        [] | [b'P', ..] => usize::from(input.len() < LONGEST_LINE),
        _ => match input.get(BINARY_HEAD - 2..BINARY_HEAD) {
            Some(&[high, low]) => (BINARY_HEAD + usize::from(u16::from_be_bytes([high, low])))
                .saturating_sub(input.len()),
            _ => 1,
        },
    };
    if missing > 0 {
        return Header::Partial(missing);
    }
    match ProxyHeader::parse(input, ParseConfig { include_tlvs: false, ..ParseConfig::default() }) {
        Ok((header, _)) => Header::Whole(header.proxied_address().map(|address| address.source)),
        Err(_) => Header::Invalid,
    }
}
