//! Copies of what arrives in a queue, for those who tail it.
//!
//! Taps are kept by name, apart from the actors, so a tail neither starts a queue nor keeps it alive.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};

use parking_lot::{Mutex, RwLock};

use super::memory::{Memory, Pool, Reservation};
use crate::config::Limits;
use crate::model::{Entry, Name, Refusal, Selection, Sighting, Spender, TailFilter};

/// Each costs every send to its queue one test of its filter.
const MOST_FOR_A_QUEUE: usize = 32;

pub struct Taps {
    by_queue: RwLock<HashMap<Name, Vec<Weak<Tap>>>>,
    count: AtomicUsize,
    /// The bytes that all taps hold, and the limit on that. The limit is a quarter of
    /// `--max-buffers`, so that tails alone do not cause congestion.
    held: AtomicUsize,
    most: usize,
    memory: Arc<Memory>,
}

pub struct Tap {
    taps: Arc<Taps>,
    queue: Name,
    filter: TailFilter,
    selection: Option<Selection>,
    backlog: Mutex<Backlog>,
}

struct Backlog {
    sightings: VecDeque<Sighting>,
    memory: Reservation,
    viewer: Option<Waker>,
}

impl Taps {
    pub fn new(limits: &Limits, memory: Arc<Memory>) -> Arc<Self> {
        Arc::new(Self {
            by_queue: RwLock::default(),
            count: AtomicUsize::new(0),
            held: AtomicUsize::new(0),
            most: limits.max_buffers / 4,
            memory,
        })
    }

    /// It gets copies for as long as it lives.
    pub fn open(
        self: &Arc<Self>,
        queue: &Name,
        filter: TailFilter,
        selection: Option<Selection>,
    ) -> Result<Arc<Tap>, Refusal> {
        let mut by_queue = self.by_queue.write();
        let taps = by_queue.entry(queue.clone()).or_default();
        if taps.len() >= MOST_FOR_A_QUEUE {
            return Err(Refusal::TooManyConnections);
        }
        let memory = self.memory.reserve(Pool::Feeds, 0);
        let backlog = Mutex::new(Backlog { sightings: VecDeque::new(), memory, viewer: None });
        let tap = Arc::new(Tap {
            taps: Arc::clone(self),
            queue: queue.clone(),
            filter,
            selection,
            backlog,
        });
        taps.push(Arc::downgrade(&tap));
        self.count.fetch_add(1, Relaxed);
        Ok(tap)
    }

    #[inline]
    pub fn of(&self, queue: &Name) -> Vec<Arc<Tap>> {
        if self.count.load(Relaxed) == 0 {
            return Vec::new();
        }
        self.by_queue.read().get(queue).into_iter().flatten().filter_map(Weak::upgrade).collect()
    }
}

impl Tap {
    #[cold]
    pub fn offer(&self, entry: &Entry) {
        let message = &entry.message;
        let selects = |selection: &Selection| selection.has(message.headers(), &message.body);
        if self.filter.matches(message) && self.selection.as_ref().is_none_or(selects) {
            self.add(Sighting::Message(entry.to_message(&self.queue)));
        }
    }

    /// A message that does not fit counts as missed.
    pub fn add(&self, mut sighting: Sighting) {
        let Backlog { sightings, memory, viewer } = &mut *self.backlog.lock();
        let taps = &self.taps;
        let size = memory_size_of(&sighting);
        // One slow viewer may take half, so that the others go on.
        let is_within_share = sightings.is_empty() || memory.bytes() + size <= taps.most / 2;
        if is_within_share
            && taps.held.load(Relaxed) < taps.most
            && size <= taps.memory.available(Spender::Sender)
        {
            taps.held.fetch_add(size, Relaxed);
            memory.set(memory.bytes() + size);
        } else if size > 0 {
            sighting = Sighting::Missed(1);
        }
        match (sightings.back_mut(), sighting) {
            (Some(Sighting::Missed(count)), Sighting::Missed(more)) => {
                *count = count.saturating_add(more)
            }
            (_, sighting) => sightings.push_back(sighting),
        }
        viewer.take().into_iter().for_each(Waker::wake);
    }

    pub fn next(&self) -> Option<Sighting> {
        let Backlog { sightings, memory, .. } = &mut *self.backlog.lock();
        let Some(sighting) = sightings.pop_front() else {
            sightings.shrink_to(16);
            return None;
        };
        memory.set(memory.bytes() - memory_size_of(&sighting));
        self.taps.held.fetch_sub(memory_size_of(&sighting), Relaxed);
        Some(sighting)
    }

    /// Is ready when [`Tap::next`] has something.
    pub fn poll_ready(&self, cx: &mut Context<'_>) -> Poll<()> {
        let mut backlog = self.backlog.lock();
        backlog.viewer = backlog.sightings.is_empty().then(|| cx.waker().clone());
        if backlog.viewer.is_some() { Poll::Pending } else { Poll::Ready(()) }
    }

    pub fn queue(&self) -> &Name {
        &self.queue
    }
}

pub fn memory_size_of(sighting: &Sighting) -> usize {
    if let Sighting::Message(message) = sighting { message.loaded_size() } else { 0 }
}

impl Drop for Tap {
    fn drop(&mut self) {
        let Taps { by_queue, count, held, .. } = &*self.taps;
        held.fetch_sub(self.backlog.get_mut().memory.bytes(), Relaxed);
        count.fetch_sub(1, Relaxed);
        let mut by_queue = by_queue.write();
        let Some(taps) = by_queue.get_mut(&self.queue) else { return };
        taps.retain(|tap| tap.strong_count() > 0);
        if taps.is_empty() {
            by_queue.remove(&self.queue);
        }
    }
}
