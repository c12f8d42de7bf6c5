//! A stream of notes to another replica, and one back. It does no I/O, and is handed the time.
//!
//! NATS delivers a message at most once, limits its size, and cuts off a receiver that falls behind. So
//! the stream is cut into numbered frames, which are sent again until they are acknowledged, and only a
//! window of them is under way. A frame is its sender, its number, the number of the next frame that the
//! sender expects, and some of the stream. In the stream each note follows its length.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::{Buf, BufMut, Bytes};

use crate::model::ReplicaId;
use crate::storage::nats::SendWindow;

const HEADER: usize = 24;
const LENGTH: usize = 8;

/// Heartbeats wait behind a frame. One of this size takes a tenth of a second at 10 Mbit/s.
const LARGEST_FRAME: usize = 128 * 1024;
const LARGEST_WINDOW: usize = 2 << 20;

/// Frames are acknowledged by the next one in the other direction, or after this many bytes, or this long.
const ACK_BYTES: usize = 32 * 1024;
const ACK_DELAY: Duration = Duration::from_millis(50);

/// Frames count as lost when nothing is acknowledged for this long, and two round trips.
const RESEND_AFTER: Duration = Duration::from_secs(1);

/// How much is kept of a note that is too long.
const HEAD: usize = 16;

pub struct Frame<'a> {
    pub from: ReplicaId,
    number: u64,
    expected: u64,
    /// Empty in a frame that only acknowledges.
    part: &'a [u8],
}

impl<'a> Frame<'a> {
    pub fn parse(mut bytes: &'a [u8]) -> Option<Self> {
        let mut word = || bytes.try_get_u64_le().ok();
        Some(Self { from: ReplicaId(word()?), number: word()?, expected: word()?, part: bytes })
    }
}

struct Sent {
    number: u64,
    frame: Bytes,
    /// `None` once it has been sent again, since an acknowledgement could then be for either.
    at: Option<Instant>,
}

pub struct Channel {
    me: ReplicaId,
    frame_size: usize,
    unsent: VecDeque<Bytes>,
    unsent_bytes: usize,
    /// The length of the first unsent note has gone out.
    is_within_note: bool,
    next_number: u64,
    unacknowledged: VecDeque<Sent>,
    /// This many of those are under way. The others wait to be sent again.
    under_way: usize,
    window: SendWindow,
    round_trip: Duration,
    /// Both are present while frames are unacknowledged.
    stalled_since: Option<Instant>,
    resend_at: Option<Instant>,
    inbound: Inbound,
}

#[derive(Default)]
struct Inbound {
    expected: u64,
    is_after_gap: bool,
    note: Vec<u8>,
    /// How many bytes of the note are still to come, and how many of all its bytes are kept.
    missing: usize,
    kept: usize,
    unacknowledged_bytes: usize,
    ack_due: Option<Instant>,
}

#[derive(Default)]
pub struct Received {
    pub notes: Vec<Vec<u8>>,
    /// This frame is the first to show that an earlier one was lost.
    pub shows_loss: bool,
}

impl Channel {
    pub fn new(me: ReplicaId, part_size: usize) -> Self {
        Self {
            me,
            frame_size: part_size.clamp(2 * LENGTH, LARGEST_FRAME),
            unsent: VecDeque::new(),
            unsent_bytes: 0,
            is_within_note: false,
            next_number: 0,
            unacknowledged: VecDeque::new(),
            under_way: 0,
            window: SendWindow::new(LARGEST_WINDOW),
            round_trip: Duration::ZERO,
            stalled_since: None,
            resend_at: None,
            inbound: Inbound::default(),
        }
    }

    pub fn post(&mut self, note: Vec<u8>) {
        self.unsent_bytes += LENGTH + note.len();
        self.unsent.push_back(note.into());
    }

    /// Whether all that was posted has arrived.
    pub fn is_idle(&self) -> bool {
        self.unsent.is_empty() && self.unacknowledged.is_empty()
    }

    /// Whether more than a window waits to be sent.
    pub fn is_congested(&self) -> bool {
        self.unsent_bytes > self.window.limit()
    }

    /// Since when it has been waiting for an acknowledgement.
    pub fn stalled_since(&self) -> Option<Instant> {
        self.stalled_since
    }

    /// When [`Channel::next_frame`] will have something, if nothing else happens.
    pub fn next_due(&self) -> Option<Instant> {
        self.resend_at.into_iter().chain(self.inbound.ack_due).min()
    }

    pub fn next_frame(&mut self, now: Instant) -> Option<Bytes> {
        if self.resend_at.is_some_and(|due| due <= now) {
            self.go_back(now);
        }
        if self.window.is_open() {
            if self.under_way == self.unacknowledged.len() && !self.unsent.is_empty() {
                self.cut_frame(now);
            }
            if let Some(Sent { frame, .. }) = self.unacknowledged.get(self.under_way) {
                self.under_way += 1;
                self.window.take(frame.len());
                return Some(frame.clone());
            }
        }
        self.inbound.ack_due.is_some_and(|due| due <= now).then(|| self.acknowledgement())
    }

    pub fn acknowledgement(&mut self) -> Bytes {
        self.header(0).into()
    }

    fn header(&mut self, space: usize) -> Vec<u8> {
        self.inbound.ack_due = None;
        self.inbound.unacknowledged_bytes = 0;
        let mut frame = Vec::with_capacity(HEADER + space);
        for word in [self.me.0, self.next_number, self.inbound.expected] {
            frame.put_u64_le(word);
        }
        frame
    }

    fn cut_frame(&mut self, now: Instant) {
        let mut frame = self.header(self.frame_size.min(self.unsent_bytes));
        let end = HEADER + self.frame_size;
        while let Some(note) = self.unsent.front_mut().filter(|_| frame.len() + LENGTH < end) {
            if !self.is_within_note {
                frame.put_u64_le(note.len() as u64);
            }
            frame.put(note.split_to(note.len().min(end - frame.len())));
            self.is_within_note = self.unsent.pop_front_if(|note| note.is_empty()).is_none();
        }
        self.unsent_bytes -= frame.len() - HEADER;
        self.unacknowledged.push_back(Sent {
            number: self.next_number,
            frame: frame.into(),
            at: Some(now),
        });
        self.next_number += 1;
        if self.stalled_since.is_none() {
            self.restart_timers(now);
        }
    }

    /// Has all unacknowledged frames sent again, because the receiver keeps none that follow a gap.
    fn go_back(&mut self, now: Instant) {
        for sent in self.unacknowledged.range_mut(..std::mem::take(&mut self.under_way)) {
            self.window.give_back(sent.frame.len());
            sent.at = None;
        }
        self.window.collapse();
        self.resend_at = Some(now + self.timeout());
    }

    fn timeout(&self) -> Duration {
        RESEND_AFTER + 2 * self.round_trip.min(RESEND_AFTER)
    }

    fn restart_timers(&mut self, now: Instant) {
        self.stalled_since = (!self.unacknowledged.is_empty()).then_some(now);
        self.resend_at = self.stalled_since.map(|since| since + self.timeout());
    }

    /// Of a note that is longer than `most`, it gives only the first few bytes.
    pub fn receive(&mut self, frame: &Frame, most: usize, now: Instant) -> Received {
        while let Some(sent) = self.unacknowledged.pop_front_if(|sent| sent.number < frame.expected)
        {
            if let Some(at) = sent.at {
                self.round_trip = now - at;
                self.window.adapt(sent.frame.len(), self.round_trip);
            }
            if self.under_way > 0 {
                self.under_way -= 1;
                self.window.give_back(sent.frame.len());
            }
            self.restart_timers(now);
        }
        if frame.part.is_empty() { Received::default() } else { self.inbound.add(frame, most, now) }
    }
}

impl Inbound {
    fn add(
        &mut self,
        &Frame { number, mut part, .. }: &Frame,
        most: usize,
        now: Instant,
    ) -> Received {
        self.unacknowledged_bytes += HEADER + part.len();
        let due = if self.unacknowledged_bytes >= ACK_BYTES { now } else { now + ACK_DELAY };
        self.ack_due = Some(self.ack_due.map_or(due, |earlier| earlier.min(due)));
        let mut received = Received::default();
        if number != self.expected {
            received.shows_loss =
                number > self.expected && !std::mem::replace(&mut self.is_after_gap, true);
            return received;
        }
        self.expected = number + 1;
        self.is_after_gap = false;
        while !part.is_empty() {
            if self.missing == 0 {
                let Ok(length) = part.try_get_u64_le() else { break };
                self.missing = length.try_into().unwrap_or(usize::MAX);
                self.kept = if self.missing > most { HEAD } else { self.missing };
            }
            let piece;
            (piece, part) = part.split_at(self.missing.min(part.len()));
            self.note.extend_from_slice(&piece[..piece.len().min(self.kept - self.note.len())]);
            self.missing -= piece.len();
            if self.missing == 0 {
                received.notes.push(std::mem::take(&mut self.note));
            }
        }
        received
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn channel(part_size: usize) -> Channel {
        Channel::new(ReplicaId(1), part_size)
    }

    /// Moves the frames that are due, and returns the notes that arrive.
    fn pass(
        from: &mut Channel,
        to: &mut Channel,
        now: Instant,
        mut is_lost: impl FnMut() -> bool,
    ) -> Vec<Vec<u8>> {
        let frames = std::iter::from_fn(|| from.next_frame(now)).filter(|_| !is_lost());
        frames
            .flat_map(|frame| to.receive(&Frame::parse(&frame).unwrap(), 100, now).notes)
            .collect()
    }

    proptest! {
            #![proptest_config(crate::seeded(256))]

            #[test]
            fn every_note_arrives_once_and_in_order_whatever_is_lost(
                notes in prop::collection::vec(prop::collection::vec(any::<u8>(), 1..100), 1..12),
                losses in prop::collection::vec(any::<bool>(), 0..60),
                part_size in 1..80usize,
            ) {
    let mut a = channel(part_size);
    let mut b = channel(part_size);
    let mut now = Instant::now();
    let mut at_a = Vec::new();
    let mut at_b = Vec::new();
    let mut losses = losses.into_iter();
                for turn in 0..500 {
                    notes.get(turn).into_iter().for_each(|note| a.post(note.clone()));
                    notes.get(turn / 2).filter(|_| turn % 2 == 0).into_iter().for_each(|note| b.post(note.clone()));
                    at_b.extend(pass(&mut a, &mut b, now, || losses.next() == Some(true)));
                    at_a.extend(pass(&mut b, &mut a, now, || losses.next() == Some(true)));
                    now += RESEND_AFTER / 2;
                }
                prop_assert_eq!([&at_a, &at_b], [&notes; 2]);
                prop_assert!(a.is_idle() && b.is_idle() && a.next_due().is_none());
                prop_assert_eq!(a.unsent_bytes, 0);
            }
        }

    #[test]
    fn a_receiver_that_does_not_answer_gets_one_window_and_then_less() {
        let mut sender = channel(usize::MAX);
        let start = Instant::now();
        sender.post(vec![0; 16 << 20]);
        let mut frames = |now| std::iter::from_fn(|| sender.next_frame(now)).count();
        assert_eq!([start, start, start + RESEND_AFTER].map(&mut frames), [4, 0, 1]);
        assert!(sender.is_congested());
        assert_eq!(sender.stalled_since(), Some(start));
    }

    #[test]
    fn a_note_that_is_too_long_is_cut_to_its_head() {
        let mut sender = channel(40);
        let mut receiver = channel(40);
        sender.post(vec![1; 101]);
        sender.post(vec![2; 100]);
        let notes = pass(&mut sender, &mut receiver, Instant::now(), || false);
        assert_eq!(notes, [vec![1; HEAD], vec![2; 100]]);
    }
}
