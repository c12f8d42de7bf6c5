//! Sizes and durations as people write them.

use std::time::Duration;

/// Reads `64MiB`, `1.5GB`, `512Mi` or a number of bytes.
pub fn size(text: &str) -> Result<usize, String> {
    let size = text
        .parse::<bytesize::ByteSize>()
        .ok()
        .and_then(|size| usize::try_from(size.as_u64()).ok());
    // The cap keeps sums of sizes from overflowing.
    size.filter(|size| (1..=usize::MAX / 8).contains(size))
        .ok_or_else(|| "expected a size such as 64MiB".to_owned())
}

/// Reads `500ms`, `30s` or `24h`.
pub fn duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text)
        .map_err(|_| "expected a duration such as 500ms, 30s or 24h".to_owned())
}

pub fn positive_duration(text: &str) -> Result<Duration, String> {
    Some(duration(text)?)
        .filter(|span| !span.is_zero())
        .ok_or_else(|| "must be longer than zero".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_binary_and_decimal_units() {
        for (text, bytes) in
            [("100", 100), ("64MiB", 64 << 20), ("512Mi", 512 << 20), ("1.5 kB", 1500)]
        {
            assert_eq!(size(text), Ok(bytes));
        }
        for bad in ["", "0", "-1", "lots", "99999999999999999999"] {
            assert!(size(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn durations_need_a_unit() {
        assert_eq!(duration("500ms"), Ok(Duration::from_millis(500)));
        assert!(duration("30").is_err());
        assert!(positive_duration("0s").is_err());
    }
}
