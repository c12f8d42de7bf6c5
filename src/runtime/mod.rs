//! The services that every part of a running broker uses: limits, clock, memory budget, worker
//! threads, timers and the connection table. Nothing here names an actor.

mod access;
pub mod clock;
pub mod connections;
pub mod keys;
pub mod locks;
pub mod memory;
pub mod pools;
pub mod slices;
pub mod taps;
pub mod timer;
pub mod workers;
pub mod workspace;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use clock::Clock;
use connections::ConnectionTable;
use memory::{Memory, Pool, Reservation};
use parking_lot::{Mutex, RwLock};
use taps::Taps;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use workers::Workers;
use workspace::Workspace;

use crate::config::{Config, Limits};
use crate::hooks::{Hooks, Host};
use crate::model::Spender;
use crate::model::access::Access;
use crate::model::rules::Rules;
use crate::protocol::otlp;
use crate::telemetry::{Capacity, Metrics, Readiness, Sampler, Snapshot};

/// How long a worker may take to answer before the broker counts as unhealthy.
const PING_TIMEOUT: Duration = Duration::from_millis(800);

pub struct Runtime {
    pub limits: Limits,
    pub clock: Arc<Clock>,
    pub memory: Arc<Memory>,
    pub workspace: Workspace,
    pub metrics: Metrics,
    pub workers: Workers,
    pub connections: ConnectionTable,
    pub taps: Arc<Taps>,
    pub readiness: Readiness,
    /// Present if messages are traced.
    pub sampler: Option<Sampler>,
    pub hooks: Hooks,
    pub allow_duplicates: bool,
    /// Users, rights, routes and policies.
    pub access: RwLock<Access>,
    access_memory: Mutex<Reservation>,
    rules_version: AtomicU64,
    reloads: watch::Sender<()>,
    access_version: AtomicU64,
    /// A stream has been configured or found, so there may be history that gives way to senders.
    has_streams: AtomicBool,
    is_draining: AtomicBool,
    /// Cancelled when the listeners close.
    pub stopping: CancellationToken,
    /// The stop has run out of time.
    is_overdue: AtomicBool,
    /// Work on messages that has outlived its connection. A stop waits for it.
    pub unfinished: TaskTracker,
}

impl Runtime {
    /// Also starts the task that evicts stalled connections, on the current thread.
    pub fn start(
        config: &Config,
        rules: Rules,
        metrics: Metrics,
        sampler: Option<Sampler>,
        workers: Workers,
    ) -> Arc<Self> {
        let memory = Memory::new(&config.limits, config.cluster.is_some());
        let budget = Arc::clone(&memory);
        let available = Arc::new(move || budget.available(Spender::Consumer));
        let host = script_host(config, &rules, &metrics, available);
        let runtime = Arc::new(Self {
            limits: config.limits.clone(),
            clock: Arc::new(Clock::start()),
            access_memory: Mutex::new(memory.reserve(Pool::Messages, 0)),
            workspace: Workspace::new(config.limits.max_request, Arc::clone(&memory)),
            taps: Taps::new(&config.limits, Arc::clone(&memory)),
            memory,
            metrics,
            workers,
            connections: ConnectionTable::default(),
            readiness: Readiness::default(),
            sampler,
            hooks: Hooks::new(config.hooks.as_deref(), host),
            allow_duplicates: config.allow_duplicates,
            has_streams: AtomicBool::new(!rules.streams.is_empty()),
            reloads: watch::Sender::new(()),
            access: RwLock::new(Access::new(config.god_token, rules)),
            rules_version: AtomicU64::new(1),
            access_version: AtomicU64::new(1),
            is_draining: AtomicBool::new(false),
            stopping: CancellationToken::new(),
            is_overdue: AtomicBool::new(false),
            unfinished: TaskTracker::new(),
        });
        actix::spawn(connections::relieve_congestion(Arc::clone(&runtime)));
        runtime
    }

    /// The limits in the order in which they will be met. This also updates their metrics.
    pub fn capacity(&self, snapshot: &Snapshot) -> Vec<Capacity> {
        self.metrics.capacities.measure(
            self.memory.used() as u64,
            self.memory.limit() as u64,
            snapshot,
        )
    }

    /// What `/healthz` says.
    pub async fn health(&self) -> Result<&'static str, String> {
        match tokio::time::timeout(PING_TIMEOUT, self.workers.all_answer()).await {
            Ok(true) => Ok("ok\n"),
            _ => Err("a worker thread does not answer\n".to_owned()),
        }
    }

    /// What `/readyz` says.
    pub fn readiness(&self) -> Result<&'static str, String> {
        match &self.readiness.reasons()[..] {
            [] => Ok("ready\n"),
            reasons => Err(reasons.join("\n") + "\n"),
        }
    }

    /// From now on, sends are refused wherever the protocol can say so.
    pub fn start_draining(&self) {
        self.is_draining.store(true, Relaxed);
    }

    pub fn is_stopping(&self) -> bool {
        // Draining comes first, and needs no lock to read.
        self.is_draining() && self.stopping.is_cancelled()
    }

    /// From now on, messages that have yet to pass `on_send` are refused.
    pub fn run_out_of_time(&self) {
        self.is_overdue.store(true, Relaxed);
    }

    pub fn is_overdue(&self) -> bool {
        self.is_overdue.load(Relaxed)
    }

    pub fn is_draining(&self) -> bool {
        self.is_draining.load(Relaxed)
    }
}

/// `available` says how many more bytes of messages a script may send.
pub fn script_host(
    config: &Config,
    rules: &Rules,
    metrics: &Metrics,
    available: Arc<dyn Fn() -> usize + Send + Sync>,
) -> Host {
    Host {
        max_message: config.limits.max_message,
        metrics: metrics.hooks.clone(),
        available,
        new_id: Clock::new_id,
        hidden_attributes: otlp::hidden_attributes,
        field_names: Arc::new(Arc::clone(&rules.field_names).into()),
    }
}
