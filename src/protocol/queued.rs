//! queued: a FIFO without duplicates, one line each way.

use std::sync::LazyLock;

use base64::Engine;
use bytes::{Buf, BufMut, BytesMut};
use tokio_util::codec::{Decoder, Encoder};

use super::codec::{DecodeError, Decoded, Frame, Protocol, Reply, Unfit};
use super::text::{Fields, Line, Lines, MAX_LINE, put_number, words};
use crate::model::Refusal::Malformed;
use crate::model::{Body, Digest, FrontEnd, Message, Name, Op, Outcome, Refusal, SendMode};

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
static BASE64: LazyLock<base64::engine::Simd> =
    LazyLock::new(|| base64::engine::Simd::standard(base64::engine::general_purpose::PAD));
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
static BASE64: LazyLock<base64::engine::GeneralPurpose> =
    LazyLock::new(|| base64::engine::general_purpose::STANDARD);

words!(ENQUE, DEQUE, SIZE, HAS, USE);

#[derive(Clone, Debug)]
pub struct Queued {
    max_body: usize,
    lines: Lines,
    queue: Name,
    /// The rest of a line that was too long is being thrown away.
    skipping: bool,
}

impl Protocol for Queued {
    const FRONT_END: FrontEnd = FrontEnd::Queued;

    fn destination(&self) -> Option<&Name> {
        Some(&self.queue)
    }
}

impl Decoder for Queued {
    type Item = Frame;
    type Error = DecodeError;

    #[inline(always)]
    fn decode(&mut self, input: &mut BytesMut) -> Decoded {
        if self.lines.repeated_take(input) {
            return Ok(Some(Frame::Queue(Op::TAKE)));
        }
        if self.skipping {
            let newline = memchr::memchr(b'\n', input);
            self.skipping = newline.is_none();
            input.advance(newline.map_or(input.len(), |at| at + 1));
        }
        match self.lines.next(input, encoded_len(self.max_body) + MAX_LINE)? {
            None => Ok(None),
            Some(Line::Whole { length, end }) => {
                let frame = self.request(Fields::new(&input[..length]), &input[..end]);
                input.advance(end);
                Ok(Some(frame.unwrap_or_else(Frame::reject)))
            }
            Some(Line::TooLong) if self.lines.is_past_first() => {
                self.skipping = true;
                Ok(Some(Frame::reject(Refusal::TooLarge)))
            }
            // A first line that cannot be seen whole may be an HTTP request.
            Some(Line::TooLong) => Err(Refusal::TooLarge.into()),
        }
    }
}

impl Encoder<Reply<'_>> for Queued {
    type Error = Unfit;

    fn encode(&mut self, reply: Reply<'_>, out: &mut BytesMut) -> Result<(), Unfit> {
        let Reply::Outcome(outcome, _) = reply else { return Err(Unfit) };
        match outcome {
            Outcome::Done => out.extend_from_slice(b"OK"),
            Outcome::Delivered(delivery) => put_base64(out, b"ITEM ", &delivery.entry.message.body),
            Outcome::Empty => put_base64(out, b"ERROR ", b"queue is empty"),
            Outcome::Has(true) => out.extend_from_slice(b"TRUE"),
            Outcome::Has(false) => out.extend_from_slice(b"FALSE"),
            Outcome::Counts(counts) => {
                out.extend_from_slice(b"SIZE ");
                put_number(out, counts.depth);
            }
            Outcome::Refused(refusal) => put_base64(out, b"ERROR ", refusal.to_string().as_bytes()),
            _ => return Err(Unfit),
        }
        out.put_u8(b'\n');
        Ok(())
    }
}

impl Queued {
    pub fn new(max_body: usize) -> Self {
        Self { max_body, lines: Lines::default(), queue: Name::default_queue(), skipping: false }
    }

    #[inline(always)]
    fn request(&mut self, mut fields: Fields<'_>, line: &[u8]) -> Result<Frame, Refusal> {
        let op = match (fields.word(), fields.rest()) {
            (ENQUE, _) if fields.remainder().is_empty() => {
                return Err(Malformed("ENQUE needs data"));
            }
            (ENQUE, data) => {
                let body = with_decoded(data, |body| {
                    (body.len() <= self.max_body).then(|| Body::from(body))
                })?;
                Op::Send(Message::new(body.ok_or(Refusal::TooLarge)?), SendMode::Unique)
            }
            (DEQUE, []) => {
                self.lines.remember_take(line);
                Op::TAKE
            }
            (SIZE, []) => Op::Count,
            (DEQUE | SIZE, _) => return Err(Malformed("this command takes no data")),
            (HAS, hash) => {
                let hash = with_decoded(hash, |hash| hash.try_into())?;
                Op::Has(Digest(hash.map_err(|_| Malformed("hash is not 32 bytes"))?))
            }
            (USE, name) => {
                self.queue = Name::parse(name).map_err(|bad| Malformed(bad.text()))?;
                return Ok(Frame::answer(Outcome::Done));
            }
            _ => return Err(Malformed("unknown command")),
        };
        Ok(Frame::Queue(op))
    }
}

fn encoded_len(bytes: usize) -> usize {
    bytes.div_ceil(3) * 4
}

/// Decodes `text`, on the stack if it is short.
#[inline]
fn with_decoded<T>(text: &[u8], read: impl FnOnce(&[u8]) -> T) -> Result<T, Refusal> {
    const SHORT: usize = 256;
    let decoded = if text.len() <= SHORT {
        let mut bytes = [0; SHORT];
        BASE64.decode_slice(text, &mut bytes).ok().map(|length| read(&bytes[..length]))
    } else {
        BASE64.decode(text).ok().map(|bytes| read(&bytes))
    };
    decoded.ok_or(Malformed("data is not padded standard Base64"))
}

fn put_base64(out: &mut BytesMut, prefix: &[u8], bytes: &[u8]) {
    out.extend_from_slice(prefix);
    let start = out.len();
    out.resize(start + encoded_len(bytes.len()), 0);
    let written = BASE64.encode_slice(bytes, &mut out[start..]);
    debug_assert_eq!(written, Ok(out.len() - start));
}
