//! Bodies that show where they belong.

use super::log_lines::scramble;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use std::ops::Range;
use std::sync::LazyLock;

use super::Site;

/// 1 KiB that starts with its number. The rest is noise, so that compression saves only a quarter and
/// a disk fills soon.
pub fn body(number: usize) -> String {
    static NOISE: LazyLock<String> = LazyLock::new(|| STANDARD.encode(noise(12 << 20)));
    let start = scramble(number as u64) as usize % (NOISE.len() - 1016);
    format!("{number:07}.{}", &NOISE[start..][..1016])
}

/// The same bytes on every call.
pub fn noise(length: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(length + 8);
    while bytes.len() < length {
        bytes.extend_from_slice(&scramble(bytes.len() as u64).to_le_bytes());
    }
    bytes.truncate(length);
    bytes
}

pub fn lines(numbers: Range<usize>) -> String {
    numbers.map(|number| body(number) + "\n").collect()
}

#[track_caller]
pub fn send(site: &Site, queue: &str, numbers: Range<usize>) {
    let mut http = site.http();
    for first in numbers.clone().step_by(200) {
        http.put(queue, &lines(first..numbers.end.min(first + 200)));
    }
}
