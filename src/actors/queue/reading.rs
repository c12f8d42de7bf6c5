//! What a reader does with its bookmark: filling the window, jumping, and storing where it is.

use super::consumers::serve_waiters;
use super::reader::{Advance, Errand, Fill, Place, Reader, Urgency};
use super::state::State;
use crate::model::rules::Start;
use crate::model::stream::{Backlog, Bookmark, Extent};
use crate::model::{DropReason, Refusal, RunId, Space, Time};
use crate::storage::{Done, ItemChange, Receipt, Value};

pub(super) fn restore(state: &mut State, item: RunId, bookmark: Bookmark) {
    state.catch_up();
    if let Some(reader) = state.become_reader() {
        reader.stored = Some(bookmark.offset);
        reader.bookmark = Some(bookmark);
        reader.item = Some(item);
    }
}

/// Gives up the bookmark of a queue that reads no stream. Returns false if it reads one again.
pub(super) fn forget(state: &mut State) -> bool {
    let now = state.catch_up();
    if let Some(reader) = state.reader.take_if(|reader| reader.source.is_none()) {
        let end = reader.item.map(ItemChange::End);
        state.changes().into_iter().for_each(|changes| changes.items.extend(end.clone()));
        let _ = state.runtime.metrics.reader_dropped.remove_label_values(&[&*state.stats.name]);
        state.publish_changes(now);
    }
    state.reader.is_none()
}

/// `None` if the follower is not needed any more.
pub(super) fn next_errand(state: &mut State) -> Option<Errand> {
    state.refresh();
    let has_waiters = state.waiters.len() > 0 && state.queue.in_line() == 0;
    let capacity = state.reader.as_ref()?.capacity(state.window());
    let reader = state.reader.as_deref_mut()?;
    let wants_messages = std::mem::take(&mut reader.wants_messages) || has_waiters;
    let place = reader.place();
    Some(Errand {
        source: reader.source.clone(),
        place,
        hold: place.zip(reader.stored).map(|(place, stored)| place.offset.min(stored)),
        capacity: if wants_messages && place.is_some() { capacity } else { Space::default() },
        must_store: std::mem::take(&mut reader.wants_exact_counts),
        waiting: std::mem::take(&mut reader.waiting),
    })
}

/// Takes in what an errand has brought, and lets the requests go on that waited for it.
pub(super) fn finish_errand(state: &mut State, errand: Errand, fill: Result<Fill, Refusal>) {
    let now = state.catch_up();
    let fill = fill.and_then(|it| state.is_serving().then_some(it).ok_or(Refusal::Unavailable));
    let Errand { source, place, waiting, .. } = errand;
    let is_current = |reader: &Reader| {
        let key = |place: Option<Place>| place.map(|place| (place.generation, place.offset));
        reader.source == source && key(reader.place()) == key(place)
    };
    let result = match (fill, place) {
        (Ok(fill), Some(_)) if state.reader.as_deref().is_some_and(is_current) => {
            take_in(state, fill, now);
            Ok(())
        }
        (Ok(fill), _) => {
            if state.reader.as_deref().is_some_and(is_current) {
                start(state, fill.extent);
            }
            return ask_again(state, waiting, errand.capacity.messages > 0, now);
        }
        // The window can be used while the stream is out of reach.
        (Err(_), _) if state.queue.in_line() > 0 => Ok(()),
        // To whoever asks a queue, a stream that cannot be read yet is an outage like any other.
        (Err(Refusal::Upgrading | Refusal::NoStream), _) => Err(Refusal::Unavailable),
        (Err(refusal), _) => Err(refusal),
    };
    state.publish_changes(now);
    waiting.into_iter().for_each(|done| _ = done.send(result.clone()));
}

/// The bookmark is new or has jumped, so the requests wait for a read from there.
fn ask_again(state: &mut State, mut waiting: Vec<Done>, wants_messages: bool, now: Time) {
    if let Some(reader) = &mut state.reader {
        reader.wants_messages |= wants_messages;
        reader.wants_exact_counts |= !waiting.is_empty();
        reader.waiting.append(&mut waiting);
        reader.ring();
    }
    waiting.into_iter().for_each(|done| _ = done.send(Err(Refusal::Unavailable)));
    state.publish_changes(now);
}

fn start(state: &mut State, extent: Extent) {
    let Some(reader) = &state.reader else { return };
    if let Some(Bookmark { room, offset, .. }) = &reader.bookmark {
        let (queue, room) = (&*state.stats.name, &**room);
        tracing::warn!(
            queue,
            room,
            offset,
            "a reader has another stream, and gives up its position"
        );
    }
    let start = reader.source.as_ref().map(|source| source.start);
    jump(state, if start == Some(Start::Latest) { extent.next } else { extent.first });
}

fn take_in(state: &mut State, fill: Fill, now: Time) {
    let Fill { extent, backlog, advance, messages, offsets } = fill;
    let Some(reader) = state.reader.as_deref_mut() else { return };
    reader.end = extent.next;
    let earlier = std::mem::replace(&mut reader.backlog, backlog);
    // A block tells only when its first message came, and the reader may have got further than that.
    reader.backlog.since = backlog.since.max(earlier.since).min(now);
    if advance.offset > extent.next {
        let queue = &*state.stats.name;
        tracing::warn!(
            queue,
            "a reader is past the end of its stream, and starts at the beginning"
        );
        jump(state, extent.first);
        return;
    } else if advance.offset == extent.next {
        reader.backlog.since = now;
    }
    state.stats.received.add(messages.len() as u64);
    if !messages.is_empty() {
        reader.received = state.stats.received.get();
    }
    // The fill is a write of its own, so that the journal may defer it.
    state.submit_changes();
    if let Some(changes) = state.changes() {
        changes.reserve(messages.len(), messages.iter().map(|message| message.body.len()).sum());
        changes.fill_offsets = Some(offsets.into());
    }
    let taps = state.runtime.taps.of(&state.stats.name);
    for mut message in messages {
        message.set_ttl(state.policy.as_ref().and_then(|policy| policy.ttl));
        let entry = state.queue.receive(&mut message, now);
        taps.iter().for_each(|tap| tap.offer(&entry));
        if state.journal.is_some() {
            state.changes.get_or_insert_default().add(&entry, &state.stats.name);
        }
        state.queue.insert(entry);
    }
    move_on(state, advance, None);
    state.submit_changes();
    state.note_consumer(now);
    serve_waiters(state, now);
}

/// Moves the bookmark over what has been read, and counts what was lost on the way.
fn move_on(
    state: &mut State,
    Advance { offset, missed, damaged, time }: Advance,
    claimed: Option<u64>,
) {
    let Some(reader) = state.reader.as_deref_mut() else { return };
    let Some(bookmark) = reader.bookmark.as_mut() else { return };
    if offset < bookmark.offset || (offset == bookmark.offset && claimed.is_none()) {
        return;
    }
    bookmark.offset = offset;
    bookmark.claimed = claimed;
    reader.backlog.since = reader.backlog.since.max(time).min(state.runtime.clock.now());
    let metrics = &state.runtime.metrics;
    metrics.drop_messages(DropReason::Overflow, missed as usize);
    metrics.drop_messages(DropReason::Damaged, damaged as usize);
    if missed + damaged > 0 {
        metrics.reader_dropped.with_label_values(&[&*state.stats.name]).inc_by(missed + damaged);
    }
    record(state);
}

/// Puts the bookmark at `offset`. Returns how many messages that passes over.
pub(super) fn jump(state: &mut State, offset: u64) -> u64 {
    let Some(reader) = state.reader.as_deref_mut() else { return 0 };
    let Some(source) = &reader.source else { return 0 };
    let passed = reader.offset().map_or(0, |before| offset.saturating_sub(before));
    reader.stored = reader.offset().and(reader.stored).map(|stored| stored.min(offset));
    reader.bookmark = Some(Bookmark { room: source.room.clone(), offset, claimed: None });
    reader.generation += 1;
    reader.backlog = Backlog::default();
    reader.ring();
    record(state);
    passed
}

pub(super) fn locate(state: &State) -> Option<Place> {
    Some(Place { held: state.queue.held(), ..state.reader.as_ref()?.place()? })
}

/// Where a purge moves the reader. `None` if the queue is none.
pub(super) fn end_of(state: &State) -> Option<u64> {
    let reader = state.reader.as_ref()?;
    Some(reader.offset()? + reader.unread())
}

pub(super) fn is_reader(state: &State) -> bool {
    state.reader.as_ref().is_some_and(|reader| reader.source.is_some())
}

fn record(state: &mut State) {
    let (Some(reader), Some(journal)) = (state.reader.as_deref_mut(), &state.journal) else {
        return;
    };
    let Some(bookmark) = reader.bookmark.clone() else { return };
    let item = *reader.item.get_or_insert_with(|| journal.new_item_id());
    let changes = state.changes.get_or_insert_default();
    changes.put_item(item, &state.stats.name, Value::Bookmark(bookmark));
}

/// Has the bookmark stored, unless it is. Tell [`note_stored`] if that succeeds.
pub(super) fn store(state: &mut State, urgency: Urgency) -> Option<(Place, Receipt)> {
    let reader = state.reader.as_ref()?;
    let place = reader.place().filter(|place| reader.stored != Some(place.offset))?;
    // What is submitted next is empty, which has the journal store every fill before it.
    state.submit_changes();
    if let Some(changes) = state.changes().filter(|_| urgency == Urgency::WithItsFills) {
        changes.fill_offsets = Some(Box::default());
    }
    Some((place, state.await_commit()))
}

pub(super) fn note_stored(state: &mut State, place: Place) {
    if let Some(reader) = state.reader.as_mut().filter(|it| it.generation == place.generation) {
        reader.stored = Some(place.offset);
    }
}

/// For a sink that reads the stream by itself. It fails if the bookmark has jumped since `from`.
pub(super) fn advance(
    state: &mut State,
    from: Place,
    advance: Advance,
    claimed: Option<u64>,
) -> Option<Receipt> {
    let now = state.catch_up();
    let reader = state.reader.as_ref().filter(|reader| reader.generation == from.generation)?;
    reader.ring();
    move_on(state, advance, claimed);
    let receipt = state.await_commit();
    state.publish_changes(now);
    Some(receipt)
}
