//! How many bytes may be on their way at once.
//!
//! It limits the frames and the JetStream requests in flight, and shrinks when round trips pass 250
//! ms, so that heartbeats never wait long behind messages.

use std::time::Duration;

const LEAST: usize = 64 * 1024;
const FIRST: usize = 512 * 1024;

/// A longer round trip means that bytes are queueing somewhere, and heartbeats queue behind them.
const TARGET: Duration = Duration::from_millis(250);

/// Doubles with each quick round trip, and halves with each slow one.
pub struct SendWindow {
    limit: usize,
    most: usize,
    used: usize,
}

impl SendWindow {
    pub fn new(most: usize) -> Self {
        Self { limit: FIRST.min(most), most, used: 0 }
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    pub fn is_open(&self) -> bool {
        self.used < self.limit
    }

    /// It may go past the limit, so that nothing is too large to be sent.
    pub fn take(&mut self, bytes: usize) {
        self.used += bytes;
    }

    pub fn give_back(&mut self, bytes: usize) {
        self.used -= bytes;
    }

    /// Learns from `bytes` that have arrived. Call it before they are given back.
    pub fn adapt(&mut self, bytes: usize, round_trip: Duration) {
        if round_trip > TARGET {
            self.limit = self.limit.saturating_sub(bytes / 2).max(LEAST);
        } else if 4 * self.used.max(bytes) >= self.limit {
            // Light traffic proves nothing about the link.
            self.limit = self.most.min(self.limit + bytes);
        }
    }

    /// Starts over, because something got no answer.
    pub fn collapse(&mut self) {
        self.limit = LEAST;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    /// Keeps a link of this many bytes a second full, and returns the longest round trip.
    fn saturate(window: &mut SendWindow, rate: f64) -> Duration {
        const PIECE: usize = 128 * 1024;
        let mut now = Duration::ZERO;
        let mut longest = Duration::ZERO;
        let mut queued = VecDeque::new();
        for _ in 0..1000 {
            while window.is_open() {
                window.take(PIECE);
                queued.push_back(now);
            }
            now += Duration::from_secs_f64(PIECE as f64 / rate);
            let round_trip = now - queued.pop_front().unwrap();
            window.adapt(PIECE, round_trip);
            window.give_back(PIECE);
            longest = longest.max(round_trip);
        }
        longest
    }

    #[test]
    fn it_opens_fully_on_a_fast_link_and_keeps_the_queue_short_on_a_slow_one() {
        let mut window = SendWindow::new(4 << 20);
        saturate(&mut window, 1e9);
        assert_eq!(window.limit(), 4 << 20);
        for rate in [1.25e6, 25e6] {
            assert!(saturate(&mut SendWindow::new(4 << 20), rate) < 3 * TARGET, "{rate}");
        }
    }

    #[test]
    fn light_traffic_does_not_open_it() {
        let mut window = SendWindow::new(4 << 20);
        for _ in 0..10_000 {
            window.take(1000);
            window.adapt(1000, Duration::ZERO);
            window.give_back(1000);
        }
        assert_eq!(window.limit(), FIRST);
    }
}
