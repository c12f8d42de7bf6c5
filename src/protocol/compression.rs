//! Unpacking a request's body, within a bound.

use std::io;
use std::io::Read;

use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};

const SNAPPY_STREAM: &[u8] = b"\xff\x06\0\0sNaPpY";

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumString)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum Compression {
    #[strum(to_string = "gzip", serialize = "x-gzip")]
    Gzip,
    #[strum(to_string = "deflate", serialize = "zlib")]
    Deflate,
    Zstd,
    /// A block or a stream. Senders use the one name for both.
    #[strum(to_string = "snappy", serialize = "x-snappy-framed")]
    Snappy,
}

impl Compression {
    /// The size of the content as the sender states it, if it does. That may be false.
    pub fn stated_size(self, packed: &[u8]) -> Option<usize> {
        match self {
            Self::Gzip => packed.last_chunk().map(|&size| u32::from_le_bytes(size) as usize),
            Self::Zstd => zstd::zstd_safe::get_frame_content_size(packed).ok()??.try_into().ok(),
            Self::Snappy if !packed.starts_with(SNAPPY_STREAM) => {
                snap::raw::decompress_len(packed).ok()
            }
            Self::Snappy | Self::Deflate => None,
        }
    }

    /// `None` if the content is longer than `most`.
    pub fn unpack(self, packed: &[u8], most: usize) -> io::Result<Option<Vec<u8>>> {
        let read = |content: &mut dyn Read| {
            // Untouched pages cost nothing, and growing would hold the old and the new buffer at once.
            let mut plain = Vec::with_capacity(most + 1);
            content.take(most as u64 + 1).read_to_end(&mut plain)?;
            Ok((plain.len() <= most).then_some(plain))
        };
        match self {
            Self::Gzip => read(&mut MultiGzDecoder::new(packed)),
            // HTTP means zlib by this name, and Loki means it without zlib's header.
            Self::Deflate => read(&mut ZlibDecoder::new(packed))
                .or_else(|_| read(&mut DeflateDecoder::new(packed))),
            // In one pass it needs no window, whose size the sender would choose.
            Self::Zstd => match zstd::bulk::decompress(packed, most) {
                Err(error) if error.to_string().contains("too small") => Ok(None),
                plain => plain.map(Some),
            },
            Self::Snappy if packed.starts_with(SNAPPY_STREAM) => {
                read(&mut snap::read::FrameDecoder::new(packed))
            }
            Self::Snappy if snap::raw::decompress_len(packed)? > most => Ok(None),
            Self::Snappy => Ok(Some(snap::raw::Decoder::new().decompress_vec(packed)?)),
        }
    }
}
