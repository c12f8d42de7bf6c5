//! Several replicas that act as one broker, through NATS.
//!
//! A replica takes part as a [`Member`], with a thread and a NATS connection of its own. When it loses
//! touch with NATS, it throws all of that away and joins again under a new id. So nothing that it began
//! before the outage can take effect after it.
//!
//! A replica sends a queue's owner the same batch of operations that it would run itself, in frames
//! that are numbered and acknowledged. A reply address names the requester's replica, so the reply goes
//! straight there, and is never stored.
//!
//! Replicas tell each other which rooms they have subscribers in, and a publisher's replica sends each
//! batch to those alone. With a NATS subject for each room, the publisher could not confirm delivery,
//! count losses or get backpressure.
//!
//! Rights are in `PREFIX_access`, with tokens only as hashes. A change is confirmed once every live
//! replica has read it.
//!
//! One format version covers the records and the protocol between replicas. Each heartbeat repeats it.

mod balance;
mod epoch;
mod link;
mod liveness;
mod member;
mod ownership;
mod presence;
mod rights;
mod slots;
mod survey;
mod upgrade;
pub mod wire;

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use actix::Arbiter;
use futures_util::future::LocalBoxFuture;
pub use link::{Broken, Incoming, Link, Listening, PeerAnswer};
#[cfg(any(test, fuzzing))]
pub use link::{Channel, Frame};
pub use member::Member;
use parking_lot::{Mutex, RwLock};
pub use slots::Location;
use tokio::sync::{Notify, watch};
use tokio::time::sleep;

use crate::actors::Directory;
use crate::config;
use crate::model::{Refusal, ReplicaId};
use crate::runtime::Runtime;
use crate::runtime::workers::run_on;
use crate::storage::nats::Error;
use crate::telemetry::{ClusterMetrics, Unready};

const REJOIN_PAUSE: Duration = Duration::from_millis(250);

/// How many of its earlier ids a replica declares gone, so that nobody waits for them.
const FORMER_IDS: usize = 4;

/// Carries out what other replicas ask of this one.
pub trait PeerHandler: Send + Sync {
    /// Must answer `incoming` through `member.link`. It is called on the thread that is to run it.
    fn handle(
        self: Arc<Self>,
        member: Arc<Member>,
        incoming: Incoming,
    ) -> LocalBoxFuture<'static, ()>;
}

/// This replica's membership of its cluster.
pub struct Cluster {
    settings: config::Cluster,
    metrics: ClusterMetrics,
    runtime: Arc<Runtime>,
    directory: Directory,
    /// Whether unowned slots are claimed without a request for them.
    claims_unowned: AtomicBool,
    member: RwLock<Option<Arc<Member>>>,
    former_ids: Mutex<Vec<ReplicaId>>,
    unready: Mutex<Option<Unready>>,
    has_joined: watch::Sender<bool>,
    leave: Notify,
}

impl Cluster {
    pub fn new(
        settings: config::Cluster,
        metrics: ClusterMetrics,
        runtime: Arc<Runtime>,
        directory: Directory,
    ) -> Self {
        metrics.limit_bytes.set(settings.max_disk.try_into().unwrap_or(i64::MAX));
        Self {
            settings,
            metrics,
            runtime,
            directory,
            claims_unowned: AtomicBool::new(false),
            member: RwLock::default(),
            former_ids: Mutex::default(),
            unready: Mutex::default(),
            has_joined: watch::Sender::new(false),
            leave: Notify::new(),
        }
    }

    pub fn member(&self) -> Result<Arc<Member>, Refusal> {
        self.member
            .read()
            .clone()
            .filter(|member| member.link.liveness.holds())
            .ok_or(Refusal::Unavailable)
    }

    /// From now on, the replica takes over slots that nobody owns without being asked for them.
    pub fn start_claiming(&self) {
        self.claims_unowned.store(true, Relaxed);
    }

    /// Completes once the replica has joined for the first time.
    pub async fn joined(&self) {
        let _ = self.has_joined.subscribe().wait_for(|&joined| joined).await;
    }

    /// Makes [`Cluster::stay`] hand the queues over and return.
    pub fn leave(&self) {
        self.leave.notify_one();
    }

    /// Joins, and joins again after each outage. Fails if the first attempt shows a mistake in the
    /// settings, or if the handover at the end does not succeed.
    pub async fn stay(self: Arc<Self>, handler: Arc<dyn PeerHandler>) -> Result<(), String> {
        let mut last_reason = String::new();
        loop {
            let thread = Arbiter::builder().name(|_, _| "cluster".to_owned()).try_build();
            let thread = thread.map_err(|error| format!("cannot start a thread: {error}"))?;
            let cluster = Arc::clone(&self);
            let handler = Arc::clone(&handler);
            // The member must keep running during a handover.
            let mut serving = pin!(run_on(&thread.handle(), || Member::serve(cluster, handler)));
            let outcome = tokio::select! {
                outcome = &mut serving => outcome,
                () = self.leave.notified() => return self.hand_over().await,
            };
            // This ends every task of the member, and its connection.
            thread.stop();
            let was_member = self.member.write().take().map(|member| member.end()).is_some();
            self.metrics.connected.set(0);

            let error = outcome.unwrap_or_else(Error::closed);
            if matches!(error, Error::Lasting(_)) && !*self.has_joined.borrow() {
                return Err(format!("cannot use NATS: {error}"));
            }
            let reason = self.withhold_readiness(&error);
            if was_member || reason != last_reason {
                tracing::warn!("{reason}");
            }
            last_reason = reason;
            sleep(REJOIN_PAUSE).await;
        }
    }

    /// Returns the reason that it gives.
    fn withhold_readiness(&self, error: &Error) -> String {
        let reason = match error {
            Error::Upgrade(cause) => format!("cannot upgrade the cluster: {cause}"),
            other => format!("NATS is out of reach: {other}"),
        };
        *self.unready.lock() = Some(self.runtime.readiness.withhold(&reason));
        reason
    }

    fn remember(&self, id: ReplicaId) {
        let mut ids = self.former_ids.lock();
        ids.insert(0, id);
        ids.truncate(FORMER_IDS);
    }

    async fn hand_over(&self) -> Result<(), String> {
        match self.member() {
            Ok(member) => member.leave().await,
            Err(_) => Ok(()),
        }
    }

    fn admit(&self, member: &Arc<Member>) {
        *self.member.write() = Some(Arc::clone(member));
        *self.unready.lock() = None;
        self.metrics.connected.set(1);
        self.has_joined.send_replace(true);
        tracing::info!(replica = %member.link.me, "joined the cluster");
    }
}
