//! Bodies that show where they belong.

use std::ops::Range;

use super::Site;

/// 1 KiB that has its number all through it.
pub fn body(number: usize) -> String {
    format!("{number:07}.").repeat(128)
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
