//! What all of a broker's actors share.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use actix::{Addr, ArbiterHandle};
use parking_lot::{Mutex, RwLock};
use tokio::sync::oneshot;

use super::askers::Askers;
use super::clock::Clock;
use super::cluster::Cluster;
use super::memory::{Charge, Memory, Pool};
use super::registry::{Registry, TakeCensus};
use super::roster::{Notice, Roster};
use crate::config::{Config, Limits};
use crate::hooks::{Hooks, Host};
use crate::model::access::{Access, Right};
use crate::model::rules::Rules;
use crate::model::{Kind, Name, Refusal};
use crate::protocol::peer::{Listed, Listing};
use crate::storage::{self, Journal, Recovered, Request, Standing};
use crate::telemetry::traces::Sampler;
use crate::telemetry::{Census, Metrics, Readiness};

pub struct Core {
    pub limits: Limits,
    pub clock: Clock,
    pub memory: Arc<Memory>,
    pub metrics: Metrics,
    pub roster: Roster,
    pub readiness: Readiness,
    /// Present if messages are traced.
    pub(super) sampler: Option<Sampler>,
    pub(super) hooks: Hooks,
    /// Rises when the rules are replaced, so that queues need no lock to notice.
    pub(super) rules_edition: AtomicU64,
    pub(super) allow_duplicates: bool,
    pub(super) registry: Addr<Registry>,
    pub(super) askers: Askers,
    pub(super) access: RwLock<Access>,
    pub(super) access_charge: Mutex<Charge>,
    /// The data directory's.
    pub(super) journal: OnceLock<Arc<dyn Journal>>,
    cluster: Option<Cluster>,
    started: AtomicBool,
    draining: AtomicBool,
}

impl Core {
    /// Starts the registry on `home`, and the roster's watch over buffers on this thread.
    pub fn start(
        config: &Config,
        rules: Rules,
        metrics: Metrics,
        sampler: Option<Sampler>,
        cluster: Option<Cluster>,
        home: &ArbiterHandle,
    ) -> Arc<Self> {
        let memory = Memory::new(&config.limits);
        let (registry, mailbox) = actix::dev::channel::channel(0);
        let budget = Arc::clone(&memory);
        let host = Host {
            max_message: config.limits.max_message,
            metrics: metrics.hooks.clone(),
            room: Arc::new(move || budget.room_for_consumers()),
        };
        let core = Arc::new(Self {
            hooks: Hooks::new(config.hooks.as_deref(), host),
            rules_edition: AtomicU64::new(1),
            limits: config.limits.clone(),
            clock: Clock::start(),
            access_charge: Mutex::new(memory.charge(Pool::Messages, 0)),
            memory,
            metrics,
            roster: Roster::default(),
            readiness: Readiness::default(),
            sampler,
            allow_duplicates: config.allow_duplicates,
            registry: Addr::new(registry),
            askers: Askers::default(),
            access: RwLock::new(Access::new(config.god_token, rules)),
            journal: OnceLock::new(),
            cluster,
            started: AtomicBool::new(false),
            draining: AtomicBool::new(false),
        });
        let registry = Registry::new(Arc::clone(&core));
        home.spawn_fn(|| drop(actix::Context::with_receiver(mailbox).run(registry)));
        actix::spawn(super::roster::relieve_congestion(Arc::clone(&core)));
        core
    }

    /// The figures of every live queue and room. `None` if the registry has stopped.
    pub async fn census(&self) -> Option<Census> {
        let (done, census) = oneshot::channel();
        self.registry.do_send(TakeCensus(done));
        census.await.ok()
    }

    /// Those of this replica's queues that the listing asks for.
    pub(super) async fn list_queues(
        &self,
        Listing { who, after, prefix, limit }: &Listing,
    ) -> Result<Vec<Listed>, Refusal> {
        let mut queues = self.census().await.ok_or(Refusal::Draining)?.queues;
        let access = self.access.read();
        let may = |right, name: &Name| access.allows(who, right, Kind::Queue, name);
        queues.retain(|queue| {
            *queue.name > **after
                && queue.name.starts_with(prefix)
                && [Right::Receive, Right::Send, Right::Admin]
                    .into_iter()
                    .any(|right| may(right, &queue.name))
        });
        if queues.len() > *limit {
            queues.select_nth_unstable_by(*limit, |a, b| a.name.cmp(&b.name));
            queues.truncate(*limit);
        }
        Ok(queues
            .iter()
            .map(|queue| {
                (queue.name.clone(), may(Right::Receive, &queue.name).then(|| queue.counts()))
            })
            .collect())
    }

    /// From now on, a replica takes over queues without a client asking for them.
    pub fn finish_starting(&self) {
        self.started.store(true, Relaxed);
    }

    pub(super) fn has_started(&self) -> bool {
        self.started.load(Relaxed)
    }

    /// From now on, sends are refused wherever the protocol can say so.
    pub fn start_draining(&self) {
        self.draining.store(true, Relaxed);
    }

    pub fn is_draining(&self) -> bool {
        self.draining.load(Relaxed)
    }

    /// Acts at once: clients whose token has lost its user are disconnected.
    pub fn replace_rules(&self, rules: Rules) {
        let lost = self.access.write().replace_rules(rules);
        self.rules_edition.fetch_add(1, Relaxed);
        lost.into_iter().for_each(|token| self.roster.tell_all(Notice::Revoked(token)));
    }

    /// Records everything in `journal` from now on, and takes up the rights that it held.
    pub fn attach_journal(&self, journal: Arc<dyn Journal>, recovered: &Recovered) {
        let arrivals =
            recovered.messages.iter().filter_map(|(_, run)| run.last()).map(|entry| entry.arrived);
        self.clock.start_no_earlier_than(arrivals.max().unwrap_or_default());
        self.apply_access(&recovered.access);
        self.journal.get_or_init(|| journal);
    }

    #[inline]
    pub fn cluster(&self) -> Option<&Cluster> {
        self.cluster.as_ref()
    }

    /// Whether queues have a journal.
    #[inline]
    pub(super) fn is_durable(&self) -> bool {
        self.journal.get().is_some() || self.cluster.is_some()
    }

    /// What a new actor for `queue` is to write to. Fails if the queue is not this replica's.
    pub(super) fn journal_of(&self, queue: &Name) -> Result<Option<Arc<dyn Journal>>, Refusal> {
        let Some(cluster) = &self.cluster else { return Ok(self.journal.get().cloned()) };
        let journal = cluster.member()?.journal_of(queue);
        journal
            .filter(|journal| journal.standing() != Standing::Deposed)
            .map(Some)
            .ok_or(Refusal::Unavailable)
    }

    pub async fn close_journal(&self) -> Result<(), Refusal> {
        let Some(journal) = self.journal.get() else { return Ok(()) };
        storage::answer(storage::ask(&**journal, |done| Request::Close { done })).await
    }
}
