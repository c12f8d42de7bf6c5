//! Several replicas that act as one broker, through NATS.
//!
//! A replica takes part as a [`Member`], on a thread and a connection of its own. When it loses touch
//! with NATS, all of that is thrown away and it joins again as a stranger. So nothing that it began
//! before the outage can take effect after it.

mod holding;
mod import;
mod lease;
mod link;
mod member;
mod rights;
mod serving;
mod slots;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use actix::Arbiter;
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, watch};
use tokio::time::sleep;

pub use import::import;
pub(super) use link::{Broken, Link, Listening, Loan, Response};
pub(super) use member::Member;
pub(super) use slots::Location;

use super::core::Core;
use super::workers::{Workers, run_on};
use crate::config;
use crate::model::Refusal;
use crate::storage::nats::Error;
use crate::telemetry::{ClusterMetrics, Unready};

const REJOIN_PAUSE: Duration = Duration::from_millis(250);

/// This replica's standing in its cluster.
pub struct Cluster {
    settings: config::Cluster,
    metrics: ClusterMetrics,
    member: RwLock<Option<Arc<Member>>>,
    unready: Mutex<Option<Unready>>,
    has_joined: watch::Sender<bool>,
    leave: Notify,
}

impl Cluster {
    pub fn new(settings: config::Cluster, metrics: ClusterMetrics) -> Self {
        metrics.limit_bytes.set(settings.max_disk.try_into().unwrap_or(i64::MAX));
        Self {
            settings,
            metrics,
            member: RwLock::default(),
            unready: Mutex::default(),
            has_joined: watch::Sender::new(false),
            leave: Notify::new(),
        }
    }

    pub(super) fn member(&self) -> Result<Arc<Member>, Refusal> {
        self.member
            .read()
            .clone()
            .filter(|member| member.link.lease.holds())
            .ok_or(Refusal::Unavailable)
    }

    /// Completes once the replica has joined for the first time.
    pub async fn joined(&self) {
        let _ = self.has_joined.subscribe().wait_for(|&joined| joined).await;
    }

    /// Has [`Cluster::stay`] hand the queues over, and end.
    pub fn leave(&self) {
        self.leave.notify_one();
    }

    /// Joins, and joins again after each outage. Fails if the first attempt shows a mistake in the
    /// settings, or if the handover at the end does not succeed.
    pub async fn stay(&self, core: &Arc<Core>, workers: &Workers) -> Result<(), String> {
        let mut last_reason = String::new();
        loop {
            let thread = Arbiter::builder().name(|_, _| "cluster".to_owned()).try_build();
            let thread = thread.map_err(|error| format!("cannot start a thread: {error}"))?;
            let (shared, workers) = (Arc::clone(core), workers.clone());
            // It must go on through a handover.
            let mut serving = pin!(run_on(&thread.handle(), || Member::serve(shared, workers)));
            let outcome = tokio::select! {
                outcome = &mut serving => outcome.map_or(Ok(()), Err),
                () = self.leave.notified() => return self.hand_over().await,
            };
            // This ends every task of the member, and its connection.
            thread.stop();
            let was_member = self.member.write().take().map(|member| member.end()).is_some();
            self.metrics.connected.set(0);

            let reason = match outcome {
                Err(Error::Lasting(cause)) if !*self.has_joined.borrow() => {
                    return Err(format!("cannot use NATS: {cause}"));
                }
                Err(error) => format!("NATS is out of reach: {error}"),
                Ok(()) => "NATS is out of reach".to_owned(),
            };
            *self.unready.lock() = Some(core.readiness.withhold(&reason));
            if was_member || reason != last_reason {
                tracing::warn!("{reason}");
            }
            last_reason = reason;
            sleep(REJOIN_PAUSE).await;
        }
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
