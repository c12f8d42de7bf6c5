//! Text as editors and shells save it.

use std::borrow::Cow;

pub const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadText {
    #[error("the text is marked as UTF-16 and is not valid UTF-16")]
    BrokenUtf16,
    #[error("the text looks like {0}; save it as UTF-8")]
    Wide(&'static str),
    #[error("line {0} is not UTF-8; save the text as UTF-8")]
    NotUtf8(usize),
}

/// Removes a byte-order mark, and converts what is marked as UTF-16. Other bytes stay as they are.
pub fn unmark(bytes: &[u8]) -> Result<Cow<'_, [u8]>, BadText> {
    let utf16 = |text: &[u8], unit: fn([u8; 2]) -> u16| {
        let (units, []) = text.as_chunks() else { return Err(BadText::BrokenUtf16) };
        let text: Result<String, _> = char::decode_utf16(units.iter().copied().map(unit)).collect();
        text.map(|text| Cow::Owned(text.into_bytes())).map_err(|_| BadText::BrokenUtf16)
    };
    match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => Err(BadText::Wide("UTF-32")),
        [0xFF, 0xFE, text @ ..] => utf16(text, u16::from_le_bytes),
        [0xFE, 0xFF, text @ ..] => utf16(text, u16::from_be_bytes),
        [1..0x80, 0, 1..0x80, 0, ..] | [0, 1..0x80, 0, 1..0x80, ..] => {
            Err(BadText::Wide("UTF-16 without a byte-order mark"))
        }
        _ => Ok(bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(bytes).into()),
    }
}

/// The text of a file that people edit, with every line ending in `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, BadText> {
    let bytes = unmark(bytes)?;
    let text = std::str::from_utf8(&bytes)
        .map_err(|error| BadText::NotUtf8(line_at(&bytes, error.valid_up_to())))?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Whether the first line has nothing but the brackets that open an indented JSON value.
pub fn opens_indented_json(text: &[u8]) -> bool {
    let brackets = text.iter().take_while(|byte| b"[{ ".contains(byte)).count();
    !text[..brackets].trim_ascii().is_empty() && matches!(text.get(brackets), Some(b'\r' | b'\n'))
}

/// How many NULs start `line`. A log has a run of them where it was truncated while its writer went on.
#[inline]
pub fn leading_nuls(line: &[u8]) -> usize {
    line.iter().take_while(|&&byte| byte == 0).count()
}

/// At most `length` bytes, cut between two characters. A precision does not do that for `{:?}`.
pub fn start(text: &str, length: usize) -> &str {
    &text[..text.floor_char_boundary(length)]
}

/// The number of the line that holds `offset`, from 1.
pub fn line_at(text: &[u8], offset: usize) -> usize {
    1 + memchr::memchr_iter(b'\n', &text[..offset.min(text.len())]).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_and_line_ends_make_no_difference() {
        for saved in [
            &b"\xC3\xA9\nb"[..],
            b"\xEF\xBB\xBF\xC3\xA9\r\nb",
            b"\xFF\xFE\xE9\0\r\0b\0",
            b"\xFE\xFF\0\xE9\0\n\0b",
        ] {
            assert_eq!(decode(saved).as_deref(), Ok("é\nb"));
        }
    }

    #[test]
    fn other_encodings_are_named() {
        assert_eq!(decode(b"a\n\xE9"), Err(BadText::NotUtf8(2)));
        assert_eq!(decode(b"\xFF\xFEa"), Err(BadText::BrokenUtf16));
        assert!(matches!(decode(b"a\0b\0"), Err(BadText::Wide(_))));
    }
}
