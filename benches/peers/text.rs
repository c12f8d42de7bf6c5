//! Writing and reading the text of a protocol.

use anyhow::{Context, Result, bail};

pub fn put(out: &mut Vec<u8>, before: &str, number: u64, after: &str) {
    out.extend_from_slice(before.as_bytes());
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    out.extend_from_slice(after.as_bytes());
}

/// The first line without its ending, and where the input goes on.
pub fn line(input: &[u8]) -> Option<(&[u8], usize)> {
    let end = memchr::memchr(b'\n', input)?;
    Some((input[..end].trim_ascii_end(), end + 1))
}

pub fn field(line: &[u8], index: usize) -> Result<&[u8]> {
    line.split(|&byte| byte == b' ').nth(index).with_context(|| unexpected(line))
}

pub fn number(digits: &[u8]) -> Result<usize> {
    if !digits.iter().all(u8::is_ascii_digit) {
        bail!(unexpected(digits));
    }
    Ok(digits.iter().fold(0, |value, digit| value * 10 + usize::from(digit - b'0')))
}

pub fn unexpected(bytes: &[u8]) -> String {
    format!("unexpected reply: {}", bytes[..bytes.len().min(100)].escape_ascii())
}
