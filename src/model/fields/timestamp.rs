//! A record's own time.

use chrono::DateTime;

use crate::model::Time;

/// What is tried after RFC 3339. A blank in a format may be missing from the text.
const VARIANTS: [&str; 3] = ["%FT%T%.f %#z", "%F %T%.f %#z", "%d/%b/%Y:%T %#z"];

/// No time in those forms is longer.
const MAX_LENGTH: usize = 80;

const SECOND: u64 = 1_000_000_000;

/// The start of 1990. A smaller number under a name such as `time` is far more likely a duration.
const EARLIEST_COUNT: u64 = 631_152_000 * SECOND;

/// Reads a date and time with a zone, or a count of seconds to nanoseconds since 1970.
pub fn parse_timestamp(text: &str) -> Option<Time> {
    if text.len() > MAX_LENGTH || !text.starts_with(|first: char| first.is_ascii_digit()) {
        return None;
    }
    if text.bytes().take(5).all(|byte| byte.is_ascii_digit()) || text.contains("e+") {
        return from_count(text).filter(|&nanos| nanos >= EARLIEST_COUNT).map(Time);
    }
    let time = DateTime::parse_from_rfc3339(text).ok().or_else(|| {
        let text = text.replace(',', ".").replace("UTC", "Z").replace("GMT", "Z");
        VARIANTS.iter().find_map(|format| {
            let (time, rest) = DateTime::parse_and_remainder(&text, format).ok()?;
            // Go adds the zone's name, and Java its region.
            (rest.is_empty() || rest.starts_with([' ', '['])).then_some(time)
        })
    });
    time?.timestamp_nanos_opt()?.try_into().ok().filter(|&nanos| nanos > 0).map(Time)
}

/// The size of the count tells its unit. It is read as digits, since a double would round it.
fn from_count(text: &str) -> Option<u64> {
    if text.contains(['e', 'E']) {
        return from_count(&text.parse::<f64>().ok()?.to_string());
    }
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let whole: u64 = whole.parse().ok()?;
    let mut unit = match whole {
        ..100_000_000_000 => SECOND,
        100_000_000_000..100_000_000_000_000 => 1_000_000,
        100_000_000_000_000..100_000_000_000_000_000 => 1000,
        _ => 1,
    };
    let mut nanos = whole.checked_mul(unit)?;
    for digit in fraction.chars() {
        unit /= 10;
        nanos = nanos.checked_add(u64::from(digit.to_digit(10)?) * unit)?;
    }
    // Stores keep times in signed numbers.
    i64::try_from(nanos).is_ok().then_some(nanos)
}
