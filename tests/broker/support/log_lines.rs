//! JSON log lines of about 177 bytes. A line follows from its number, so none has to be kept.

use std::ops::Range;

/// One step of SplitMix64.
pub fn scramble(number: u64) -> u64 {
    let mixed = number.wrapping_add(1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    let mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    mixed ^ (mixed >> 31)
}

/// It has a time, a level, a path and a random trace id of 32 digits.
pub fn log_line(number: usize) -> String {
    let [high, low, dice] = [0, 1, 2].map(|part| scramble(3 * number as u64 + part));
    let (hour, minute, second, micros) =
        (number / 36_000_000, number / 600_000 % 60, number / 10_000 % 60, number % 10_000 * 100);
    let level =
        ["info", "info", "info", "info", "info", "debug", "warn", "error"][dice as usize % 8];
    let path = ["orders", "users", "carts", "payments"][(dice >> 8) as usize % 4];
    let id = (dice >> 16) % 100_000;
    format!(
        r#"{{"time":"2026-01-05T{hour:02}:{minute:02}:{second:02}.{micros:06}Z","level":"{level}","service":"checkout","message":"request served","path":"/api/v1/{path}/{id}","trace_id":"{high:016x}{low:016x}"}}"#
    )
}

pub fn log_lines(numbers: Range<usize>) -> String {
    numbers.map(|number| log_line(number) + "\n").collect()
}
