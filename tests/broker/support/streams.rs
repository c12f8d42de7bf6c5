//! The stream `logs`, in which the log line with a number has that number as its offset.

use std::ops::Range;

use serde_json::Value;

use super::Site;
use super::log_lines::{log_line, log_lines};
use super::wire::http::Answer;

/// Lets clients without a token use rooms, although the broker has a god token.
pub const OPEN_ROOMS: &str = "[[user]]
name = 'anonymous'
send = ['queue:*', 'room:*']
receive = ['queue:*', 'room:*']
admin = ['queue:*', 'room:*']
";

/// A configuration with the stream, which has these extra keys.
pub fn stream(keys: &str) -> String {
    format!("{OPEN_ROOMS}[[stream]]\nmatch = 'logs'\n{keys}\n")
}

/// A table for a queue that reads the stream.
pub fn reader(name: &str, keys: &str) -> String {
    format!("[[queue]]\nmatch = '{name}'\nfrom = 'room:logs'\n{keys}\n")
}

pub fn try_append(site: &Site, numbers: Range<usize>) -> Answer {
    site.http().post("/v1/rooms/logs/batch", log_lines(numbers))
}

#[track_caller]
pub fn append(site: &Site, numbers: Range<usize>) {
    append_by(site, numbers, 2000);
}

/// Appends with this many lines in each request.
#[track_caller]
pub fn append_by(site: &Site, numbers: Range<usize>, batch: usize) {
    let mut http = site.http();
    for first in numbers.clone().step_by(batch) {
        http.post("/v1/rooms/logs/batch", log_lines(first..numbers.end.min(first + batch))).ok();
    }
}

#[track_caller]
pub fn describe(site: &Site) -> Value {
    site.http().get("/v1/rooms/logs").ok()
}

/// The offsets that the stream has.
#[track_caller]
pub fn extent(site: &Site) -> Range<usize> {
    let stream = describe(site);
    let [first, next] = ["first", "next"].map(|key| stream[key].as_u64().unwrap() as usize);
    first..next
}

/// `options` is a query string.
#[track_caller]
pub fn page(site: &Site, options: &str) -> Value {
    site.http().get(&format!("/v1/rooms/logs/messages?{options}")).ok()
}

/// The messages of every page up to the end.
#[track_caller]
pub fn read(site: &Site, options: &str) -> Vec<Value> {
    let (mut messages, mut offset) = (Vec::new(), String::new());
    loop {
        let mut page = page(site, &format!("max=10000&{options}{offset}"));
        messages.append(page["messages"].as_array_mut().unwrap());
        if page["end"] == true {
            return messages;
        }
        offset = format!("&offset={}", page["next"]);
    }
}

/// The offsets of these messages. Each must have the log line that belongs there.
#[track_caller]
pub fn offsets(messages: &[Value]) -> Vec<usize> {
    let offset = |message: &Value| {
        let offset = message["offset"].as_u64().unwrap() as usize;
        assert_eq!(message["body"], log_line(offset), "at offset {offset}");
        offset
    };
    messages.iter().map(offset).collect()
}

#[track_caller]
pub fn expect_history(site: &Site, numbers: Range<usize>) {
    assert_eq!(extent(site), numbers);
    let found = offsets(&read(site, ""));
    assert!(found.iter().copied().eq(numbers.clone()), "{} of {numbers:?}", found.len());
}

/// Takes the log lines with these numbers from a queue, in order.
#[track_caller]
pub fn expect_taken(site: &Site, queue: &str, numbers: impl IntoIterator<Item = usize>) {
    let mut http = site.http();
    let numbers = Vec::from_iter(numbers);
    let mut left = &numbers[..];
    while !left.is_empty() {
        let taken = http.take(queue, &format!("max={}&wait=10s", left.len().min(1000)));
        assert!(!taken.is_empty(), "{} are missing, from {} on", left.len(), left[0]);
        for (message, &number) in taken.iter().zip(left) {
            assert_eq!(String::from_utf8_lossy(&message.body), log_line(number), "not {number}");
        }
        left = &left[taken.len()..];
    }
}

pub fn is_error(number: &usize) -> bool {
    log_line(*number).contains(r#""level":"error""#)
}
