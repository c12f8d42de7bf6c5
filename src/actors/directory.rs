//! Finding actors by name: the registry's address, and each thread's cache of its answers.
//!
//! With a cache for each thread rather than each caller, idle callers stay small and short-lived ones
//! find it warm.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Bound;
use std::sync::Arc;
use std::thread::LocalKey;

use actix::dev::channel::{AddressReceiver, channel};
use actix::{Addr, Arbiter, ArbiterHandle, Context};
use futures_util::future::join_all;
use tokio::sync::oneshot;

use super::handle::{Handle, WeakHandle};
use super::queue::{QueueActor, QueueHost, Restore, RestoreBookmark, RestoreRuns};
use super::registry::{
    EvictFenced, ListQueues, ListStreams, Purpose, Registered, Registry, Resolve, TakeSnapshot,
};
use super::room::RoomActor;
use super::stream::{RestoreHistory, StreamActor};
use crate::model::{Name, Refusal};
use crate::runtime::Runtime;
use crate::runtime::slices::{SLICE, Slicer};
use crate::runtime::workers::Workers;
use crate::storage::{Item, Recovered, Value};
use crate::telemetry::{Snapshot, Stats};

/// How many names of each kind a thread remembers.
const CACHE_SIZE: usize = 4096;

type Cache<A> = RefCell<foldhash::HashMap<Name, WeakHandle<A>>>;

thread_local! {
    static QUEUES: Cache<QueueActor> = RefCell::default();
    static ROOMS: Cache<RoomActor> = RefCell::default();
    static STREAMS: Cache<StreamActor> = RefCell::default();
}

/// Empties this thread's caches. Their retired names keep scattered parts of the heap alive.
pub fn clear_caches() {
    QUEUES.take();
    ROOMS.take();
    STREAMS.take();
}

#[derive(Clone)]
pub struct Directory(Addr<Registry>);

/// The registry before it runs. Its host needs the [`Directory`], and so is made in between.
pub struct UnstartedRegistry(AddressReceiver<Registry>);

impl UnstartedRegistry {
    pub fn start(self, runtime: Arc<Runtime>, host: Arc<dyn QueueHost>, thread: &ArbiterHandle) {
        thread.spawn_fn(move || {
            let ctx = Context::with_receiver(self.0);
            let registry = Registry::new(runtime, host, &ctx);
            ctx.run(registry);
        });
    }
}

impl Directory {
    pub fn new() -> (Self, UnstartedRegistry) {
        let (address, mailbox) = channel(0);
        (Self(Addr::new(address)), UnstartedRegistry(mailbox))
    }

    /// Finds the queue's actor, or starts it on this thread.
    pub async fn queue(
        &self,
        name: &Name,
        purpose: Purpose,
    ) -> Result<Handle<QueueActor>, Refusal> {
        self.resolve(&QUEUES, name, purpose).await
    }

    /// Finds the room's actor, or starts it on this thread.
    pub async fn room(&self, name: &Name, purpose: Purpose) -> Result<Handle<RoomActor>, Refusal> {
        self.resolve(&ROOMS, name, purpose).await
    }

    /// Finds the stream's actor, or starts it on this thread.
    pub async fn stream(
        &self,
        name: &Name,
        purpose: Purpose,
    ) -> Result<Handle<StreamActor>, Refusal> {
        self.resolve(&STREAMS, name, purpose).await
    }

    /// All the streams that run in this process.
    pub async fn streams(&self) -> Vec<Handle<StreamActor>> {
        let (done, streams) = oneshot::channel();
        self.0.do_send(ListStreams(done));
        streams.await.unwrap_or_default()
    }

    async fn resolve<A: Registered>(
        &self,
        cache: &'static LocalKey<Cache<A>>,
        name: &Name,
        purpose: Purpose,
    ) -> Result<Handle<A>, Refusal> {
        let cached = cache.with_borrow(|cache| cache.get(name)?.upgrade());
        if let Some(handle) = cached.filter(|handle| !handle.is_fenced()) {
            return Ok(handle);
        }
        let (done, answer) = oneshot::channel();
        self.0.do_send(Resolve { name: name.clone(), purpose, thread: Arbiter::current(), done });
        let handle = answer.await.map_err(|_| Refusal::Draining)??;
        cache.with_borrow_mut(|cache| {
            if cache.len() >= CACHE_SIZE {
                cache.clear();
            }
            cache.insert(handle.name().clone(), handle.downgrade());
        });
        Ok(handle)
    }

    /// The figures of every live queue, room and stream. `None` if the registry has stopped.
    pub async fn snapshot(&self) -> Option<Snapshot> {
        let (done, snapshot) = oneshot::channel();
        self.0.do_send(TakeSnapshot(done));
        snapshot.await.ok()
    }

    /// The figures of the first `most` queues from a name on, in order of name.
    pub async fn queues_from(
        &self,
        from: Bound<String>,
        most: usize,
    ) -> Result<Vec<Arc<Stats>>, Refusal> {
        let (done, queues) = oneshot::channel();
        self.0.do_send(ListQueues { from, most, done });
        queues.await.map_err(|_| Refusal::Draining)
    }

    /// Stops the queues and streams whose journals are fenced.
    pub fn evict_fenced(&self) {
        self.0.do_send(EvictFenced);
    }

    /// Gives streams their history, and readers their positions. Returns false if a journal was fenced
    /// meanwhile.
    pub async fn restore_items(&self, workers: &Workers, items: Vec<Item>) -> bool {
        let mut owners = HashMap::<Name, Vec<(_, Value)>>::new();
        for Item { id, owner, value, .. } in items {
            owners.entry(owner).or_default().push((id, value));
        }
        let restore = |(owner, items): (Name, Vec<(_, Value)>)| {
            let directory = self.clone();
            workers.run(async move || {
                if owner.is_stream() {
                    let stream = directory.stream(&owner, Purpose::Restore).await?;
                    return stream.ask(|done| RestoreHistory(items, done)).await;
                }
                let queue = directory.queue(&owner, Purpose::Restore).await?;
                for (id, value) in items {
                    if let Value::Bookmark(bookmark) = value {
                        queue.ask(|done| RestoreBookmark(id, bookmark, done)).await?;
                    }
                }
                Ok(())
            })
        };
        // A reader looks at its stream at once, and must not find it empty.
        let (streams, readers): (Vec<_>, Vec<_>) =
            owners.into_iter().partition(|it| it.0.is_stream());
        let mut results = join_all(streams.into_iter().map(restore)).await;
        results.extend(join_all(readers.into_iter().map(restore)).await);
        results.into_iter().all(|done| done == Some(Ok(())))
    }

    /// Spreads the queues that a journal held over the workers, and gives each its messages. Returns
    /// false if a journal was fenced meanwhile.
    pub async fn restore(
        &self,
        workers: &Workers,
        Recovered { messages, runs, items, was_closed, .. }: Recovered,
    ) -> bool {
        if !self.restore_items(workers, items).await {
            return false;
        }
        let mut queues = HashMap::<Name, (Vec<_>, Vec<_>)>::new();
        runs.into_iter().for_each(|(name, run)| queues.entry(name).or_default().0.push(run));
        messages
            .into_iter()
            .for_each(|(name, entries)| queues.entry(name).or_default().1.push(entries));
        let mut shares: Vec<Vec<_>> = (0..workers.count()).map(|_| Vec::new()).collect();
        for (turn, queue) in queues.into_iter().enumerate() {
            shares[turn % workers.count()].push(queue);
        }
        let restoring = shares.into_iter().map(|share| {
            let directory = self.clone();
            workers.run(async move || {
                let mut slicer = Slicer::default();
                for (name, (runs, stretches)) in share {
                    let queue = directory.queue(&name, Purpose::Restore).await.ok()?;
                    for slice in runs.chunks(SLICE) {
                        queue.ask(|done| RestoreRuns(slice.to_vec(), done)).await.ok()?;
                        slicer.count(slice.len()).await;
                    }
                    for mut entries in stretches.into_iter().map(Vec::into_iter) {
                        while entries.len() > 0 {
                            let slice = Vec::from_iter(entries.by_ref().take(SLICE));
                            let count = slice.len();
                            queue.ask(|done| Restore(slice, was_closed, done)).await.ok()?;
                            slicer.count(count).await;
                        }
                    }
                }
                Some(())
            })
        });
        join_all(restoring).await.into_iter().all(|done| done == Some(Some(())))
    }
}
