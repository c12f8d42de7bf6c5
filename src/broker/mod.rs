//! The broker takes each request to its queue, room or stream: dispatch, routes, waits, dead letters and
//! forwarding. Sessions check clients' rights, except in listings and moves, which find their
//! queues only as they run.

mod dispatch;
pub mod import;
pub mod listing;
pub mod overview;
mod peers;
pub mod policies;
mod questions;
mod remote;
pub mod rights;
mod rooms;
mod script_host;
mod scripts;
pub mod send;
pub mod streams;
pub mod take;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use actix::ArbiterHandle;
use send::key_store::KeyStore;
use tokio::sync::{Notify, oneshot};

use questions::PendingReplies;
pub use rooms::Subscription;
pub use script_host::ScriptHost;
pub use take::waits::Waited;

use crate::actors::queue::{QueueActor, QueueHost};
use crate::actors::room::Patterns;
use crate::actors::{Directory, Handle, WeakHandle};
use crate::broker::take::dead_letters;
use crate::cluster::{Cluster, Member};
use crate::model::{DropReason, Entry, Name, Refusal};
use crate::runtime::Runtime;
use crate::storage::{Journal, Ownership, Recovered, Request};
use crate::telemetry::ClusterMetrics;
use crate::{config, storage};

pub struct Broker {
    pub runtime: Arc<Runtime>,
    pub directory: Directory,
    cluster: Option<Arc<Cluster>>,
    /// The data directory, once it has been opened.
    journal: OnceLock<Arc<dyn Journal>>,
    keys: KeyStore,
    pending_replies: PendingReplies,
    patterns: Arc<Patterns>,
    peer_taps: take::tails::PeerTaps,
    search_permits: streams::SearchPermits,
    reclaiming: streams::space::Reclaiming,
    /// Held while dropped messages are loaded for `on_drop`, so that one portion is in memory at a time.
    on_drop_lock: tokio::sync::Mutex<()>,
    /// For each dead-letter queue, held by the one source that probes it while it is full.
    dead_letter_locks: parking_lot::Mutex<HashMap<Name, Arc<tokio::sync::Mutex<()>>>>,
}

impl Broker {
    /// Starts the registry on `home`. A replica has yet to [join](Cluster::stay) its cluster.
    pub fn start(
        runtime: Arc<Runtime>,
        cluster: Option<(config::Cluster, ClusterMetrics)>,
        home: &ArbiterHandle,
    ) -> Arc<Self> {
        let (directory, registry) = Directory::new();
        let cluster = cluster.map(|(settings, metrics)| {
            Arc::new(Cluster::new(settings, metrics, Arc::clone(&runtime), directory.clone()))
        });
        let broker = Arc::new(Self {
            runtime: Arc::clone(&runtime),
            directory,
            cluster,
            journal: OnceLock::new(),
            keys: KeyStore::new(&runtime),
            pending_replies: PendingReplies::default(),
            patterns: Arc::default(),
            peer_taps: Default::default(),
            search_permits: Default::default(),
            reclaiming: Default::default(),
            on_drop_lock: Default::default(),
            dead_letter_locks: Default::default(),
        });
        registry.start(runtime, Arc::clone(&broker) as _, home);
        broker
    }

    #[inline]
    pub fn cluster(&self) -> Option<&Arc<Cluster>> {
        self.cluster.as_ref()
    }

    /// Fails while a replica could not read what format 3 adds.
    pub fn check_upgraded(&self) -> Result<(), Refusal> {
        let is_upgraded = self.member()?.is_none_or(|member| member.is_upgraded());
        if is_upgraded { Ok(()) } else { Err(Refusal::Upgrading) }
    }

    /// `None` on a single node. Fails on a replica that has lost its cluster.
    #[inline]
    fn member(&self) -> Result<Option<Arc<Member>>, Refusal> {
        self.cluster.as_deref().map(Cluster::member).transpose()
    }

    /// Whether queues have a journal.
    #[inline]
    pub fn is_durable(&self) -> bool {
        self.journal.get().is_some() || self.cluster.is_some()
    }

    /// Records everything in `journal` from now on, and takes over the rights and keys that it held.
    pub async fn attach_journal(&self, journal: Arc<dyn Journal>, recovered: &mut Recovered) {
        let arrivals =
            recovered.messages.iter().filter_map(|(_, run)| run.last()).map(|entry| entry.arrived);
        let arrivals = arrivals.chain(recovered.runs.iter().map(|(_, run)| run.arrivals.last));
        self.runtime.clock.start_no_earlier_than(arrivals.max().unwrap_or_default());
        self.runtime.apply_access(&recovered.access);
        self.keys.table.restore(std::mem::take(&mut recovered.keys)).await;
        self.journal.get_or_init(|| journal);
    }

    pub async fn close_journal(&self) -> Result<(), Refusal> {
        let Some(journal) = self.journal.get() else { return Ok(()) };
        storage::answer(storage::ask(&**journal, |done| Request::Close { done })).await
    }
}

impl QueueHost for Broker {
    fn journal_of(&self, queue: &Name) -> Result<Option<Arc<dyn Journal>>, Refusal> {
        let Some(member) = self.member()? else { return Ok(self.journal.get().cloned()) };
        let journal =
            member.journal_of(queue).filter(|journal| journal.ownership() != Ownership::Fenced);
        journal.map(Some).ok_or(Refusal::Unavailable)
    }

    fn run_on_drop(
        self: Arc<Self>,
        from: Handle<QueueActor>,
        entries: Vec<Entry>,
        reason: DropReason,
    ) -> oneshot::Receiver<()> {
        let memory =
            self.runtime.memory.reserve_messages(entries.iter().map(|entry| &entry.message));
        let (done, shown) = oneshot::channel();
        actix::spawn(async move {
            dead_letters::show_to_on_drop(&self, from, entries, reason, memory).await;
            let _ = done.send(());
        });
        shown
    }

    fn move_dead_letters(self: Arc<Self>, from: WeakHandle<QueueActor>) {
        actix::spawn(async move { dead_letters::keep_moving(&self, from).await });
    }

    fn follow_stream(self: Arc<Self>, reader: WeakHandle<QueueActor>, bell: Arc<Notify>) {
        actix::spawn(async move { streams::follower::follow(&self, &reader, &bell).await });
    }
}
