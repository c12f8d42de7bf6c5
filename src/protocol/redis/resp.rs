//! Writing RESP values.

use bytes::{BufMut, BytesMut};

use crate::protocol::text::put_number;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    Resp2 = 2,
    Resp3 = 3,
}

impl Version {
    pub fn nil(self) -> &'static [u8] {
        if self == Self::Resp2 { b"$-1\r\n" } else { b"_\r\n" }
    }

    pub fn nil_array(self) -> &'static [u8] {
        if self == Self::Resp2 { b"*-1\r\n" } else { b"_\r\n" }
    }

    /// Starts what a subscriber is told without having asked.
    pub fn put_push(self, out: &mut BytesMut, length: usize) {
        put_head(out, if self == Self::Resp2 { b'*' } else { b'>' }, length);
    }

    pub fn put_map(self, out: &mut BytesMut, pairs: usize) {
        match self {
            Self::Resp2 => put_head(out, b'*', 2 * pairs),
            Self::Resp3 => put_head(out, b'%', pairs),
        }
    }

    /// Text for people to read.
    pub fn put_text(self, out: &mut BytesMut, text: &str) {
        match self {
            Self::Resp2 => put_bulk(out, text),
            Self::Resp3 => {
                put_head(out, b'=', 4 + text.len());
                out.extend_from_slice(format!("txt:{text}\r\n").as_bytes());
            }
        }
    }
}

/// An integer, or the length that starts a string or an array.
#[inline]
pub fn put_head(out: &mut BytesMut, marker: u8, number: usize) {
    out.put_u8(marker);
    put_number(out, number);
    out.extend_from_slice(b"\r\n");
}

#[inline]
pub fn put_bulk(out: &mut BytesMut, bytes: impl AsRef<[u8]>) {
    put_head(out, b'$', bytes.as_ref().len());
    out.extend_from_slice(bytes.as_ref());
    out.extend_from_slice(b"\r\n");
}

pub fn put_array<T: AsRef<[u8]>>(out: &mut BytesMut, items: impl ExactSizeIterator<Item = T>) {
    put_head(out, b'*', items.len());
    items.for_each(|item| put_bulk(out, item));
}

/// Line ends become blanks, so that it stays one line.
pub fn put_error(out: &mut BytesMut, text: impl AsRef<[u8]>) {
    out.put_u8(b'-');
    out.extend(text.as_ref().iter().map(|&byte| if b"\r\n".contains(&byte) { b' ' } else { byte }));
    out.extend_from_slice(b"\r\n");
}
