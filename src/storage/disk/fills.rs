//! Deferring the fills of readers' windows, so that what is consumed soon is never written again.
//!
//! A sink that keeps up delivers a message within milliseconds of reading it from its stream. Only its
//! bookmark then has to move. Any other request about the queue has its fills stored first, so nobody
//! can tell that they were deferred.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use crate::model::{Name, Time};
use crate::storage::{Changes, Done, ItemChange, Value};

/// How long a fill may be deferred. Until it is stored, the stream must keep its messages.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Fills {
    /// Those of each queue, oldest first.
    queues: HashMap<Name, VecDeque<Fill>>,
    size: usize,
}

struct Fill {
    changes: Changes,
    /// How many of its messages have been released, and the size of their bodies.
    released: usize,
    released_bytes: usize,
    /// What was reserved in the journal for it.
    size: usize,
    due: Instant,
    done: Option<Done>,
}

/// What must be stored now, in this order.
#[derive(Default)]
pub struct Released {
    pub changes: Vec<Changes>,
    /// They wait for the next commit.
    pub waiting: Vec<Done>,
    /// The reservations of the fills that are gone.
    pub reserved: usize,
}

impl Fills {
    /// Roughly their memory.
    pub fn size(&self) -> usize {
        self.size
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.queues.values().filter_map(|fills| Some(fills.front()?.due)).min()
    }

    /// The queues with a fill that is due by `time`, or with any fill.
    pub fn queues_due(&self, time: Option<Instant>) -> Vec<Name> {
        let is_due = |fill: &Fill| time.is_none_or(|time| fill.due <= time);
        let due = self.queues.iter().filter(|(_, fills)| fills.front().is_some_and(is_due));
        due.map(|(queue, _)| queue.clone()).collect()
    }

    /// A fill without messages has nothing to gain, and waits only behind others.
    pub fn may_defer(&self, queue: &Name, changes: &Changes) -> bool {
        changes.fill_offsets.is_some()
            && (!changes.added.is_empty() || self.queues.contains_key(queue))
    }

    pub fn defer(&mut self, queue: Name, changes: Changes, done: Option<Done>) {
        let size = changes.stored_size();
        let due = Instant::now() + LONGEST_WAIT;
        self.size += size;
        let fill = Fill { changes, released: 0, released_bytes: 0, size, due, done };
        self.queues.entry(queue).or_default().push_back(fill);
    }

    pub fn release_all(&mut self, queue: &Name) -> Released {
        self.release(queue, Time::NEVER, &mut Vec::new())
    }

    /// Releases what must be stored before `changes`. If they only remove messages, those that are
    /// still deferred cancel out, and later messages go on waiting.
    pub fn release_for(&mut self, queue: &Name, changes: &mut Changes) -> Released {
        if !self.queues.contains_key(queue) {
            return Released::default();
        }
        let mut removed = std::mem::take(&mut changes.removed);
        removed.sort_unstable();
        let released = match removed.last() {
            Some(&last) if changes.is_empty() => self.release(queue, last, &mut removed),
            _ => self.release_all(queue),
        };
        changes.removed = removed;
        released
    }

    /// Releases the messages that arrived no later than `through`, except those in `removed`, which it
    /// takes out of there.
    fn release(&mut self, queue: &Name, through: Time, removed: &mut Vec<Time>) -> Released {
        let mut released = Released::default();
        let Some(fills) = self.queues.get_mut(queue) else { return released };
        let mut unmatched = Vec::new();
        let mut removals = removed.iter().copied().peekable();
        let mut is_removed = |arrived| {
            unmatched.extend(std::iter::from_fn(|| removals.next_if(|&it| it < arrived)));
            removals.next_if_eq(&arrived).is_some()
        };
        while let Some(fill) = fills.front_mut().filter(|fill| fill.next_arrival() <= through) {
            released.changes.push(fill.cut(through, &mut is_removed));
            if let Some(fill) = fills.pop_front_if(|fill| fill.released == fill.changes.added.len())
            {
                released.waiting.extend(fill.done);
                released.reserved += fill.size;
            }
        }
        unmatched.extend(removals);
        *removed = unmatched;
        self.size -= released.reserved;
        if fills.is_empty() {
            self.queues.remove(queue);
        }
        released
    }
}

impl Fill {
    /// Zero if it has no message left.
    fn next_arrival(&self) -> Time {
        Time(self.changes.added.get(self.released).map_or(0, |head| head.arrived))
    }

    /// Its next messages up to an arrival, with a bookmark that lies just behind them.
    fn cut(&mut self, through: Time, mut is_removed: impl FnMut(Time) -> bool) -> Changes {
        let Changes { added, bodies, envelopes, items, fill_offsets, .. } = &self.changes;
        let mut part = Changes { items: items.clone(), ..Changes::default() };
        for head in added[self.released..].iter().take_while(|head| head.arrived <= through.0) {
            let body = &bodies[self.released_bytes..][..head.size as usize];
            self.released += 1;
            self.released_bytes += body.len();
            if !is_removed(Time(head.arrived)) {
                part.added.push(head.clone());
                part.bodies.extend_from_slice(body);
                if let Some((id, headers)) = envelopes.find(head.arrived) {
                    part.envelopes.push(head.arrived, id, headers);
                }
            }
        }
        let next_offset = fill_offsets.as_ref().and_then(|offsets| offsets.get(self.released));
        for item in part.items.iter_mut().filter_map(ItemChange::item_mut) {
            if let (Value::Bookmark(bookmark), Some(&offset)) = (&mut item.value, next_offset) {
                bookmark.offset = offset;
            }
        }
        part
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::stream::Bookmark;
    use crate::model::{Entry, Message, RunId, name};

    /// Each message has ten times its arrival as its offset, and its arrival as its body.
    fn deferring(fills: &[&[u64]]) -> Fills {
        let mut deferred = Fills::default();
        for arrivals in fills {
            let offsets = Vec::from_iter(arrivals.iter().map(|arrived| arrived * 10));
            let offset = offsets.last().unwrap() + 5;
            let mut changes = Changes { fill_offsets: Some(offsets.into()), ..Changes::default() };
            for &arrived in *arrivals {
                let message = Message::new(&[arrived as u8][..]);
                changes.add(&Entry { arrived: Time(arrived), message }, &name("q"));
            }
            let bookmark = Bookmark { room: name("r"), offset, claimed: None };
            changes.put_item(RunId(1), &name("q"), Value::Bookmark(bookmark));
            deferred.defer(name("q"), changes, None);
        }
        deferred
    }

    /// The bodies that are to be stored, and the last bookmark.
    fn outcome(released: Released) -> (Vec<u8>, Option<u64>) {
        let items = released.changes.iter().flat_map(|changes| &changes.items);
        let bookmark = items.last().map(|change| match &change.item().unwrap().value {
            Value::Bookmark(bookmark) => bookmark.offset,
            other => panic!("{other:?}"),
        });
        (released.changes.iter().flat_map(|changes| changes.bodies.clone()).collect(), bookmark)
    }

    fn removal(arrivals: &[u64]) -> Changes {
        Changes { removed: arrivals.iter().copied().map(Time).collect(), ..Changes::default() }
    }

    #[test]
    fn messages_that_go_in_order_only_move_the_bookmark() {
        let mut fills = deferring(&[&[1, 2, 3], &[4, 5]]);
        for (arrivals, offset) in [(&[1, 2][..], 30), (&[3], 35), (&[4, 5], 55)] {
            let mut changes = removal(arrivals);
            let released = fills.release_for(&name("q"), &mut changes);
            assert_eq!(outcome(released), (Vec::new(), Some(offset)));
            assert!(changes.is_empty());
        }
        assert_eq!((fills.size(), fills.next_due()), (0, None));
    }

    #[test]
    fn a_message_that_is_overtaken_is_stored_and_its_removal_too() {
        let mut fills = deferring(&[&[1, 2, 3], &[4, 5]]);
        let released = fills.release_for(&name("q"), &mut removal(&[4, 2]));
        assert_eq!(outcome(released), (vec![1, 3], Some(50)));
        let mut changes = removal(&[3]);
        assert_eq!(outcome(fills.release_for(&name("q"), &mut changes)), (Vec::new(), None));
        assert_eq!(changes.removed, [Time(3)]);
    }

    #[test]
    fn any_other_write_has_everything_stored_first() {
        let ending = Changes { ended_runs: vec![RunId(2)], ..removal(&[1]) };
        for mut changes in [Changes::default(), ending] {
            let mut fills = deferring(&[&[1, 2], &[3]]);
            assert_eq!(outcome(fills.release_for(&name("other"), &mut changes)).1, None);
            let released = fills.release_for(&name("q"), &mut changes);
            assert_eq!(outcome(released), (vec![1, 2, 3], Some(35)));
        }
    }
}
