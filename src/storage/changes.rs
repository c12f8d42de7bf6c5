//! What a queue or a stream hands its journal.

use super::item::{Item, ItemChange, Value};
use super::record::{Head, Options};
use crate::model::queue::MESSAGE_OVERHEAD;
use crate::model::{Body, Content, Entry, Envelopes, Key, MessageId, Name, RunId, Time};

/// What happened to one queue or stream. It is applied in the order of the fields.
#[derive(Debug, Default)]
pub struct Changes {
    pub added: Vec<Head>,
    /// The bodies of the added messages, one after another.
    pub bodies: Vec<u8>,
    /// By arrival, for those of them that have headers or an id that cannot be derived.
    pub envelopes: Envelopes,
    pub updated: Vec<(Time, Options)>,
    pub removed: Vec<Time>,
    /// Cold runs that go whole.
    pub ended_runs: Vec<RunId>,
    /// Each replaces any earlier one with its id. The journal forgets it once it has expired.
    pub keys: Vec<Key>,
    pub items: Vec<ItemChange>,
    /// Those of the items that are put.
    pub blobs: Vec<(RunId, Body)>,
    /// Present if all of this is a *fill*: copies from a stream, with the bookmark that lies behind them.
    /// It has the offset of each. A crash that undoes a fill loses nothing, so a journal may defer it.
    pub fill_offsets: Option<Box<[u64]>>,
}

impl Changes {
    /// Roughly what a lease, or any other update, takes in a journal.
    pub const UPDATE_SIZE: usize = 64;

    pub fn is_empty(&self) -> bool {
        self.added.is_empty()
            && self.updated.is_empty()
            && self.removed.is_empty()
            && self.ended_runs.is_empty()
            && self.keys.is_empty()
            && self.items.is_empty()
    }

    /// Roughly what they add to a journal.
    pub fn stored_size(&self) -> usize {
        self.bodies.len()
            + self.updated.len() * Self::UPDATE_SIZE
            + self.added.len() * MESSAGE_OVERHEAD
            + self.envelopes.size()
            + self.keys.iter().map(Key::size).sum::<usize>()
            + self.items_size()
    }

    /// The part of that which is items and their blobs.
    pub fn items_size(&self) -> usize {
        let items = self.items.iter().filter_map(ItemChange::item).map(Item::stored_size);
        items.chain(self.blobs.iter().map(|(_, blob)| blob.len())).sum()
    }

    pub fn put_item(&mut self, id: RunId, owner: &Name, value: Value) {
        self.items.push(ItemChange::Put(Item { id, owner: owner.clone(), address: 0, value }));
    }

    /// Translates its times to another clock. Ids stay, so none can be derived any more.
    pub fn shift(&mut self, queue: &Name, shift: impl Fn(Time) -> Time) {
        let unshifted = std::mem::take(&mut self.envelopes);
        for head in &mut self.added {
            let derived = || (MessageId::derived(queue, Time(head.arrived)), None);
            let (id, headers) = unshifted.find(head.arrived).unwrap_or_else(derived);
            head.arrived = shift(Time(head.arrived)).0;
            head.options.shift(&shift);
            self.envelopes.push(head.arrived, id, headers);
        }
        for (id, options) in &mut self.updated {
            *id = shift(*id);
            options.shift(&shift);
        }
        self.removed.iter_mut().for_each(|id| *id = shift(*id));
        self.keys.iter_mut().for_each(|key| key.expires = shift(key.expires));
        self.items.iter_mut().filter_map(ItemChange::item_mut).for_each(|item| item.shift(&shift));
    }

    pub fn reserve(&mut self, messages: usize, bytes: usize) {
        self.added.reserve(messages);
        self.bodies.reserve(bytes);
    }

    #[inline]
    pub fn add(&mut self, entry: &Entry, queue: &Name) {
        let Entry { arrived, message } = entry;
        self.added.push(Head {
            arrived: arrived.0,
            size: message.body.len() as u64,
            checksum: crc32fast::hash(&message.body),
            options: Options::of(message),
        });
        self.bodies.extend_from_slice(&message.body);
        if message.id().is_some() || message.headers().is_some() {
            self.envelopes.push(arrived.0, entry.id(queue), message.headers());
        }
    }

    pub fn update(&mut self, Entry { arrived, message }: &Entry) {
        self.updated.push((*arrived, Options::of(message)));
    }

    /// The added messages that are `wanted`.
    pub fn contents(&self, wanted: impl Fn(Time) -> bool) -> impl Iterator<Item = (Time, Content)> {
        let mut rest = &self.bodies[..];
        self.added.iter().filter_map(move |head| {
            let arrived = Time(head.arrived);
            let body = rest.split_off(..head.size as usize)?;
            let content = || Content { body: body.into(), envelope: self.envelopes.get(arrived.0) };
            wanted(arrived).then(|| (arrived, content()))
        })
    }
}
