//! `SCAN`'s cursors. Clients need a number, and may come back with it on another connection.

use std::collections::VecDeque;

const REMEMBERED: usize = 4096;

/// The latest cursors, each with the name that its page ended at.
#[derive(Debug, Default)]
pub struct Cursors(VecDeque<(u64, Box<str>)>);

impl Cursors {
    pub fn add(&mut self, after: &str) -> u64 {
        // A random one is unknown to another replica, or after a restart. JavaScript has 53 bits.
        let cursor = rand::random_range(1..1 << 53);
        self.0.push_front((cursor, after.into()));
        self.0.truncate(REMEMBERED);
        cursor
    }

    pub fn find(&self, cursor: u64) -> Option<String> {
        let known = self.0.iter().find(|&&(known, _)| known == cursor);
        known.map(|(_, after)| after.to_string()).or((cursor == 0).then(String::new))
    }
}
