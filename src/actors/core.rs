//! What all of a broker's actors share.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use actix::{Addr, ArbiterHandle};
use parking_lot::{Mutex, RwLock};
use tokio::sync::oneshot;

use super::askers::Askers;
use super::clock::Clock;
use super::memory::{Charge, Memory, Pool};
use super::registry::{Registry, TakeCensus};
use super::roster::{Notice, Roster};
use crate::config::{Config, Limits};
use crate::hooks::{Hooks, Host};
use crate::model::Refusal;
use crate::model::access::{Access, Change, Principal};
use crate::model::rules::Rules;
use crate::storage::{self, Journal, Receipt, Recovered, Request};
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
    access_charge: Mutex<Charge>,
    journal: OnceLock<Box<dyn Journal>>,
    draining: AtomicBool,
}

impl Core {
    /// Starts the registry on `home`, and the roster's watch over buffers on this thread.
    pub fn start(
        config: &Config,
        rules: Rules,
        metrics: Metrics,
        sampler: Option<Sampler>,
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
    pub fn attach_journal(&self, journal: Box<dyn Journal>, recovered: &Recovered) {
        let arrivals =
            recovered.messages.iter().filter_map(|(_, run)| run.last()).map(|entry| entry.arrived);
        self.clock.start_no_earlier_than(arrivals.max().unwrap_or_default());
        self.apply_access(&mut self.access.write(), &recovered.access);
        self.journal.get_or_init(|| journal);
    }

    #[inline]
    pub(super) fn journal(&self) -> Option<&dyn Journal> {
        self.journal.get().map(Box::as_ref)
    }

    pub async fn close_journal(&self) -> Result<(), Refusal> {
        let Some(journal) = self.journal() else { return Ok(()) };
        storage::answer(storage::ask(journal, |done| Request::Close { done })).await
    }

    /// Acts at once. The receipt tells when the change is also stored.
    pub(super) fn change_access(
        &self,
        who: &Principal,
        change: Change,
    ) -> Result<Option<Receipt>, Refusal> {
        let mut access = self.access.write();
        if !access.allows_change(who, &change) {
            return Err(Refusal::Permission);
        }
        if change.grows() && self.memory.room() == 0 {
            return Err(Refusal::Memory);
        }
        if change.grows() && self.journal().map(Journal::room).transpose()? == Some(0) {
            return Err(Refusal::DiskFull);
        }
        if let Change::Login { token, on: false } = change {
            self.roster.tell_all(Notice::Revoked(token));
        }
        let changes = access.spell_out(change);
        self.apply_access(&mut access, &changes);
        Ok(self
            .journal()
            .map(|journal| storage::ask(journal, |done| Request::Access { changes, done })))
    }

    fn apply_access(&self, access: &mut Access, changes: &[Change]) {
        changes.iter().for_each(|change| access.apply(change.clone()));
        self.access_charge.lock().set(access.weight());
    }
}
