//! From outcomes to replies.

use std::borrow::Cow;
use std::sync::atomic::Ordering::Relaxed;

use bytes::BytesMut;

use super::resp::{Version, put_array, put_bulk, put_error, put_head};
use super::{REDIS_VERSION, Redis};
use crate::model::{Kind, Name, Outcome, Refusal, Wildcard};

/// What the next outcomes answer.
#[derive(Clone, Debug)]
pub enum Expected {
    /// This many commands on queues or on rooms, with one outcome each.
    Each(Kind, usize),
    /// One command, whose outcomes come together.
    Whole(Shape),
}

#[derive(Clone, Debug)]
pub enum Shape {
    Fixed(Cow<'static, [u8]>),
    /// The start of `EXEC`'s array.
    Elements(usize),
    Value,
    Values,
    KeyAndValue,
    /// The first and the last index, which count from the end if they are negative.
    Range(i64, i64),
    /// How many of the queues had messages.
    Found,
    Type,
    /// The names that match this pattern.
    Page(Option<Name>),
    Subscribed {
        to_patterns: bool,
        names: Vec<Name>,
    },
    Unsubscribed {
        from_patterns: bool,
        names: Vec<Name>,
    },
    LoggedIn,
    Hello(Version),
}

impl Shape {
    pub fn changes_state(&self) -> bool {
        matches!(self, Self::Subscribed { .. } | Self::Unsubscribed { .. } | Self::Hello(_))
    }
}

impl Redis {
    #[inline]
    pub(super) fn answer_one(&mut self, outcome: &Outcome, out: &mut BytesMut) {
        let mut kind = Kind::Queue;
        if let Some(Expected::Each(of, count)) = self.expected.front_mut() {
            kind = *of;
            *count -= 1;
            if *count == 0 {
                self.expected.pop_front();
            }
        }
        self.open_elements = self.open_elements.saturating_sub(1);
        self.put_value(outcome, kind, out);
    }

    #[inline]
    fn put_value(&self, outcome: &Outcome, kind: Kind, out: &mut BytesMut) {
        match outcome {
            Outcome::Affected(count) => put_head(out, b':', *count),
            Outcome::Delivered(delivery) => put_bulk(out, &*delivery.entry.message.body),
            Outcome::Counts(counts) => put_head(out, b':', counts.depth),
            // The message went to no queue, and clients take 0 for a failure.
            Outcome::Done => put_head(out, b':', 1),
            Outcome::Refused(refusal) => put_refusal(refusal, kind, out),
            _ => out.extend_from_slice(self.version.nil()),
        }
    }

    /// Returns false if each outcome answers a command of its own.
    pub(super) fn answer_whole(
        &mut self,
        outcomes: &[Outcome],
        address: &str,
        out: &mut BytesMut,
    ) -> bool {
        let is_whole =
            |next: &mut Expected| matches!(next, Expected::Whole(_)) && !outcomes.is_empty();
        let Some(Expected::Whole(shape)) = self.expected.pop_front_if(is_whole) else {
            return false;
        };
        self.awaits_outcome &= !shape.changes_state();
        self.open_elements = self.open_elements.saturating_sub(1);
        let deliveries = outcomes.iter().filter_map(Outcome::delivery);
        let bodies = Vec::from_iter(deliveries.map(|delivery| &*delivery.entry.message.body));
        // Messages that have left their queue must be written, whatever became of the others.
        let refusal = outcomes.iter().find_map(Outcome::refusal);
        let refusal = refusal.filter(|_| bodies.is_empty() || matches!(shape, Shape::Range(..)));
        let found = outcomes.iter().filter(|outcome| length(outcome) > 0).count();
        match (shape, refusal) {
            (Shape::Fixed(reply), _) => out.extend_from_slice(&reply),
            (Shape::LoggedIn | Shape::Hello(_), Some(_)) => {
                put_error(out, "WRONGPASS invalid username-password pair or user is disabled.");
            }
            (Shape::Subscribed { .. }, Some(refusal)) => put_refusal(refusal, Kind::Room, out),
            (_, Some(refusal)) => put_refusal(refusal, Kind::Queue, out),
            (Shape::Elements(count), _) => {
                self.open_elements = count;
                put_head(out, b'*', count);
            }
            (Shape::Value, _) => self.put_value(&outcomes[0], Kind::Queue, out),
            (Shape::Values | Shape::KeyAndValue, _) if bodies.is_empty() && found == 0 => {
                out.extend_from_slice(self.version.nil_array());
            }
            (Shape::Values, _) => put_array(out, bodies.iter()),
            (Shape::KeyAndValue, _) => {
                put_array(out, [&[address.as_bytes()], &bodies[..]].concat().iter())
            }
            (Shape::Range(first, last), _) => {
                put_range(&bodies, length(&outcomes[0]), (first, last), out)
            }
            (Shape::Found, _) => put_head(out, b':', found),
            (Shape::Type, _) => {
                out.extend_from_slice(if found > 0 { b"+list\r\n" } else { b"+none\r\n" })
            }
            (Shape::Page(pattern), _) => {
                self.put_page(outcomes, pattern.as_ref().map(Wildcard::new), out)
            }
            (Shape::Subscribed { to_patterns, names }, _) => {
                self.put_changes(true, to_patterns, names, out)
            }
            (Shape::Unsubscribed { from_patterns, names }, _) => {
                self.put_changes(false, from_patterns, names, out)
            }
            (Shape::LoggedIn, _) => out.extend_from_slice(b"+OK\r\n"),
            (Shape::Hello(version), _) => self.put_hello(version, out),
        }
        true
    }

    fn put_page(&self, outcomes: &[Outcome], pattern: Option<Wildcard>, out: &mut BytesMut) {
        let mut texts = outcomes
            .iter()
            .map(|outcome| if let Outcome::Text(text) = outcome { &**text } else { "" });
        let next = texts.next().filter(|after| !after.is_empty());
        let names =
            texts.filter(|name| pattern.as_ref().is_none_or(|pattern| pattern.matches(name)));
        put_head(out, b'*', 2);
        put_bulk(out, next.map_or(0, |after| self.shared.cursors.lock().add(after)).to_string());
        put_array(out, Vec::from_iter(names).iter());
    }

    /// Confirms each subscription that has begun or ended, with the number that there are then.
    fn put_changes(
        &mut self,
        have_begun: bool,
        are_patterns: bool,
        names: Vec<Name>,
        out: &mut BytesMut,
    ) {
        let word =
            [if are_patterns { "p" } else { "" }, if have_begun { "" } else { "un" }, "subscribe"]
                .concat();
        let nothing = names.is_empty().then_some(None);
        for name in names.into_iter().map(Some).chain(nothing) {
            self.version.put_push(out, 3);
            put_bulk(out, &word);
            match name {
                Some(name) => {
                    put_bulk(out, &*name);
                    let held = if are_patterns { &mut self.patterns } else { &mut self.channels };
                    _ = if have_begun { held.insert(name) } else { held.remove(&name) };
                }
                None => out.extend_from_slice(self.version.nil()),
            }
            put_head(out, b':', self.channels.len() + self.patterns.len());
        }
    }

    fn put_hello(&mut self, version: Version, out: &mut BytesMut) {
        self.version = version;
        if self.id == 0 {
            self.id = self.shared.last_id.fetch_add(1, Relaxed) + 1;
        }
        let put_texts =
            |out: &mut BytesMut, texts: &[&str]| texts.iter().for_each(|text| put_bulk(out, text));
        version.put_map(out, 7);
        put_texts(out, &["server", "redis", "version", REDIS_VERSION, "proto"]);
        put_head(out, b':', version as usize);
        put_bulk(out, "id");
        put_head(out, b':', self.id as usize);
        put_texts(out, &["mode", "standalone", "role", "master", "modules"]);
        put_head(out, b'*', 0);
    }

    /// All that comes before a published body of this length. `pattern` is empty for a subscription to
    /// the room itself.
    pub(super) fn put_message_head(
        &self,
        pattern: &[u8],
        room: &str,
        length: usize,
        out: &mut BytesMut,
    ) {
        if pattern.is_empty() {
            self.version.put_push(out, 3);
            put_bulk(out, "message");
        } else {
            self.version.put_push(out, 4);
            put_bulk(out, "pmessage");
            put_bulk(out, pattern);
        }
        put_bulk(out, room);
        put_head(out, b'$', length);
    }
}

/// How many messages the queue has, or had before its purge.
fn length(outcome: &Outcome) -> usize {
    match outcome {
        Outcome::Counts(counts) => counts.depth,
        Outcome::Affected(count) => *count,
        _ => 0,
    }
}

/// `bodies` are the first of a queue's `depth`.
fn put_range(bodies: &[&[u8]], depth: usize, (first, last): (i64, i64), out: &mut BytesMut) {
    let from_start = |index: i64| if index < 0 { index + depth as i64 } else { index };
    let end = from_start(last).saturating_add(1).clamp(0, depth as i64) as usize;
    let start = from_start(first).clamp(0, end as i64) as usize;
    match bodies.get(start..end).or((start == end).then_some(&[])) {
        Some(range) => put_array(out, range.iter()),
        None => put_error(
            out,
            format!(
                "ERR only the first {} elements of this list can be read at once",
                bodies.len()
            ),
        ),
    }
}

fn put_refusal(refusal: &Refusal, kind: Kind, out: &mut BytesMut) {
    let text = match refusal {
        Refusal::Permission => {
            let names = if kind == Kind::Queue { "keys" } else { "channels" };
            format!(
                "NOPERM this user has no permissions to access one of the {names} used as arguments"
            )
        }
        Refusal::TooManyConnections => "ERR max number of clients reached".to_owned(),
        full if full.is_full() => format!("OOM {full}"),
        other => format!("ERR {other}"),
    };
    put_error(out, text);
}
