//! Keeping track of the journal's size and limit, and of the slots that need an owner.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};

use super::{Member, upgrade};
use crate::model::{Backoff, Slot, Spender};
use crate::storage::nats::{ELECTION_TIMEOUT, Error, MOVE_AFTER};

const SURVEY_PERIOD: Duration = Duration::from_secs(1);

/// Surveys that senders wait for are at least this far apart.
const LEAST_PAUSE: Duration = Duration::from_millis(5);

/// How often JetStream's limit is looked up: as a rule, and while it is about to refuse sends.
const PROBE_PERIOD: Duration = Duration::from_secs(600);
const PROBE_PERIOD_WHEN_SHORT: Duration = Duration::from_secs(10);
/// The pauses after failures to do so.
const PROBE_RETRIES: Backoff = Backoff { first: Duration::from_secs(2), longest: PROBE_PERIOD };

impl Member {
    pub(super) async fn keep_surveying(self: &Arc<Self>) -> Result<Infallible, Error> {
        let mut answered = Instant::now();
        let mut adopted = Instant::now();
        loop {
            sleep(LEAST_PAUSE).await;
            let _ = timeout(SURVEY_PERIOD, self.streams.space.survey_wanted()).await;
            match self.survey().await {
                Ok(unowned) => {
                    answered = Instant::now();
                    if adopted.elapsed() >= SURVEY_PERIOD {
                        adopted = answered;
                        self.find_owners(unowned);
                    }
                }
                Err(error) if answered.elapsed() > ELECTION_TIMEOUT => {
                    return Err(Error::Passing(format!("JetStream does not answer: {error}")));
                }
                Err(_) if answered.elapsed() > SURVEY_PERIOD + MOVE_AFTER => {
                    self.link.metrics.errors.inc();
                    self.connection.move_on("the journal does not answer");
                }
                Err(_) => {}
            }
        }
    }

    /// Reads the size of the journal. Returns the slots that have records and no owner.
    pub(super) async fn survey(&self) -> Result<Vec<Slot>, Error> {
        let space = &self.streams.space;
        let metrics = &self.link.metrics;
        let mut usage = self.streams.survey().await?;
        space.set_replicas(self.link.peers().len() + 1);
        let held = [self.slots.owned(), self.slots.damaged(), self.link.slots_of_peers()].concat();
        usage.slots.retain(|slot| !held.contains(slot));
        metrics.stored_bytes.set(usage.bytes.try_into().unwrap_or(i64::MAX));
        metrics.limit_bytes.set(space.limit().try_into().unwrap_or(i64::MAX));
        let for_sends = space.limit_for(Spender::Sender);
        metrics.space.set(for_sends, for_sends.saturating_sub(usage.bytes));
        metrics.unowned_slots.set(usage.slots.len() as i64);
        Ok(usage.slots)
    }

    /// The highest replica asks JetStream what it allows, and the others take its word. An upgrade
    /// advances from here too, since both change the streams' settings.
    pub(super) async fn follow_allowance(&self) -> Result<Infallible, Error> {
        let mut probed = None::<Instant>;
        let mut retry = None::<Duration>;
        let mut since = self.link.liveness.started;
        let mut calm_since = since;
        loop {
            self.rounds.succeeded(since).await;
            since = Instant::now();
            let is_short = self.streams.space.is_short_of_allowance();
            let period =
                retry.unwrap_or(if is_short { PROBE_PERIOD_WHEN_SHORT } else { PROBE_PERIOD });
            if let Some(senior) = self.link.senior() {
                probed = None;
                senior.allowance.into_iter().for_each(|bytes| self.set_allowance(bytes));
            } else if probed.is_none_or(|last| last.elapsed() >= period) {
                let found = self.streams.find_allowance().await.inspect_err(|error| {
                    tracing::warn!(%error, "cannot find out how much JetStream may store");
                });
                let longer = retry.map_or(PROBE_RETRIES.first, |last| PROBE_RETRIES.next(last));
                probed = Some(Instant::now());
                retry = found.is_err().then_some(longer);
                let known = *self.allowance.borrow();
                self.set_allowance(found.ok().or(known).unwrap_or(u64::MAX));
            }
            upgrade::advance(self, &mut calm_since).await;
        }
    }

    fn set_allowance(&self, bytes: u64) {
        let space = &self.streams.space;
        space.set_allowance(bytes);
        if self.allowance.send_replace(Some(bytes)) != Some(bytes) {
            self.rounds.hasten();
            if bytes < space.needed_allowance() {
                tracing::warn!(limit = space.limit(), "JetStream may store less than --max-disk");
            }
        }
    }
}
