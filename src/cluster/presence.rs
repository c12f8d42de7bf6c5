//! Showing through JetStream that this replica is alive, and acting on what the others show.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::Member;
use super::link::Remedy;
use super::liveness::HEARTBEAT;
use super::wire::encode;
use crate::model::ReplicaId;
use crate::storage::nats::{Error, MOVE_AFTER, Revision};

/// How often the signs of life are judged.
const WATCH_PERIOD: Duration = Duration::from_millis(250);

/// A round stores this replica's presence, and reads all presences and rights up to it.
pub struct Rounds {
    wanted: Notify,
    /// When the last one that succeeded began.
    last: watch::Sender<Option<Instant>>,
}

impl Rounds {
    pub fn new() -> Self {
        Self { wanted: Notify::new(), last: watch::Sender::new(None) }
    }

    /// Has the next one start now.
    pub fn hasten(&self) {
        self.wanted.notify_one();
    }

    /// Completes once one that began at `since` or later has succeeded.
    pub async fn succeeded(&self, since: Instant) {
        let _ = self.last.subscribe().wait_for(|&last| last >= Some(since)).await;
    }
}

impl Member {
    pub(super) async fn keep_present(&self) -> Result<Infallible, Error> {
        let began = Instant::now();
        let revision = self.announce().await?;
        self.link.set_joined(revision);
        self.cluster.remember(self.link.me);
        self.load_rights(revision).await?;
        self.end_round(began);
        self.rounds.hasten();
        let mut has_failed = false;
        loop {
            let _ = timeout(HEARTBEAT, self.rounds.wanted.notified()).await;
            let began = Instant::now();
            let round = async {
                let reading = self.catch_up(self.announce().await?);
                timeout(MOVE_AFTER, reading).await.map_err(Error::passing)?
            };
            let fails = round.await.map(|()| self.end_round(began)).is_err();
            // One round is lost with every move to another node.
            self.link.metrics.errors.inc_by((has_failed && fails).into());
            has_failed = fails;
        }
    }

    async fn announce(&self) -> Result<Revision, Error> {
        let presence = self.link.presence(*self.allowance.borrow());
        self.rights.stream.announce(self.link.me, encode(&presence).into()).await
    }

    fn end_round(&self, began: Instant) {
        self.link.end_round(began);
        if self.link.liveness.renew_by_round(began) {
            self.slots.wake_requests();
        }
        self.rounds.last.send_replace(Some(began));
    }

    /// Whether the writer of a record that has just been read has gone.
    pub(super) async fn is_gone(&self, writer: ReplicaId) -> bool {
        let since = Instant::now();
        if self.link.is_gone(writer, since).is_none() {
            self.rounds.hasten();
            self.rounds.succeeded(since).await;
        }
        self.link.is_gone(writer, since) == Some(true)
    }

    /// Fails when liveness ends, or once this replica has left because it cannot reach another.
    pub(super) async fn keep_watch(&self) -> Result<Infallible, Error> {
        loop {
            sleep(WATCH_PERIOD).await;
            self.link.liveness.check().map_err(Error::passing)?;
            if self.link.expel_the_silent() {
                self.rounds.hasten();
            }
            if self.link.liveness.is_faltering() {
                self.connection.move_on("it does not answer");
            }
            match self.link.remedy().filter(|_| !self.slots.is_leaving()) {
                Some((Remedy::Move, _)) => {
                    self.connection.move_on("a live replica is out of reach")
                }
                Some((Remedy::Leave, replica)) => {
                    let error =
                        Error::Passing(format!("no route leads to the live replica {replica}"));
                    self.cluster.withhold_readiness(&error);
                    let _ = self.leave().await;
                    return Err(error);
                }
                None => {}
            }
        }
    }
}
