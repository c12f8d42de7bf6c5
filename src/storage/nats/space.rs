//! How large the journal is, as far as this replica can tell, and how large it may get.
//!
//! A replica counts its own writes, and learns of the others' only from a survey. So each may get only
//! a little ahead of the last survey before its senders wait for the next.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use crate::model::Spender;
use crate::storage::{Done, Receipt};

/// The share of the limit that all replicas together may add unseen, as a divisor.
const UNSEEN: u64 = 50;

/// The share of JetStream's limit that sends may not use, as a divisor. Takes must still be recorded.
const HELD_BACK: u64 = 20;

/// A small store holds back up to this much, which is enough to write a commit again.
const LEAST_HELD_BACK: u64 = 2 << 20;

pub struct JournalBudget {
    max_disk: u64,
    /// What JetStream lets the journal hold.
    allowance: AtomicU64,
    replicas: AtomicU64,
    /// The stream's size at the last survey.
    surveyed: AtomicU64,
    /// What this replica has stored since.
    written: AtomicU64,
    /// What its queues have accepted and not yet stored.
    pending: AtomicU64,
    /// The senders that wait for a survey. `None` once there will be no more surveys.
    waiting: Mutex<Option<Vec<Done>>>,
    wanted: Notify,
}

impl JournalBudget {
    pub fn new(max_disk: u64) -> Self {
        Self {
            max_disk,
            allowance: AtomicU64::new(u64::MAX),
            replicas: AtomicU64::new(1),
            surveyed: AtomicU64::new(0),
            written: AtomicU64::new(0),
            pending: AtomicU64::new(0),
            waiting: Mutex::new(Some(Vec::new())),
            wanted: Notify::new(),
        }
    }

    /// The size that the journal stays close to.
    pub fn limit(&self) -> u64 {
        self.max_disk.min(self.store_limit())
    }

    /// The same if `--max-disk` were no obstacle.
    fn store_limit(&self) -> u64 {
        let allowance = self.allowance.load(Relaxed);
        let held_back = (allowance / HELD_BACK).max(LEAST_HELD_BACK.min(allowance / 4));
        allowance - held_back
    }

    /// An allowance of this much leaves `--max-disk` as the limit.
    pub fn needed_allowance(&self) -> u64 {
        self.max_disk.saturating_add((self.max_disk / (HELD_BACK - 1) + 1).max(LEAST_HELD_BACK))
    }

    /// Whether JetStream's limit is the one that is about to refuse sends.
    pub fn is_short_of_allowance(&self) -> bool {
        self.limit() < self.max_disk && self.available(Spender::Sender) < self.limit() / 10
    }

    pub fn set_allowance(&self, bytes: u64) {
        self.allowance.store(bytes, Relaxed);
    }

    pub fn set_replicas(&self, replicas: usize) {
        self.replicas.store(replicas.max(1) as u64, Relaxed);
    }

    /// The size at which `spender` is refused. Sends may overshoot theirs by what is unseen, and must
    /// not reach the next. What JetStream holds beyond the last is only for freeing space.
    pub fn limit_for(&self, spender: Spender) -> u64 {
        let (limit, thousandths) = match spender {
            Spender::Sender => (self.limit(), 975),
            Spender::Consumer => (self.limit(), 1005),
            Spender::Mover => (self.limit(), 1020),
            Spender::LastResort => (self.limit(), 1030),
            // The leases that were granted bound it, so it need only keep JetStream from overflowing.
            Spender::Settlement => (self.store_limit(), 1040),
        };
        (u128::from(limit) * thousandths / 1000).try_into().unwrap_or(u64::MAX)
    }

    pub fn available(&self, spender: Spender) -> u64 {
        self.limit_for(spender).saturating_sub(self.used())
    }

    fn used(&self) -> u64 {
        self.surveyed.load(Relaxed) + self.unseen()
    }

    fn unseen(&self) -> u64 {
        self.written.load(Relaxed) + self.pending.load(Relaxed)
    }

    fn most_unseen(&self) -> u64 {
        match self.replicas.load(Relaxed) {
            1 => u64::MAX,
            _ => self.margin(),
        }
    }

    /// This replica's share of the amount by which the journal may pass its limit.
    pub fn margin(&self) -> u64 {
        self.limit() / UNSEEN / self.replicas.load(Relaxed)
    }

    /// Whether it is so full that waste must go at once.
    pub(super) fn is_tight(&self) -> bool {
        self.available(Spender::Sender) < self.limit() / UNSEEN
    }

    /// Whether what sends leave to the others is being used up.
    pub(super) fn is_exceeded(&self) -> bool {
        self.used().saturating_sub(self.limit_for(Spender::Sender)) > self.limit() / UNSEEN
    }

    /// Whether a second copy of this many bytes stays close to the limit, until the first is trimmed.
    pub(super) fn can_spare(&self, bytes: usize) -> bool {
        self.used() + bytes as u64
            <= self.limit_for(Spender::LastResort).saturating_add(self.margin())
    }

    /// Whether JetStream would take this many more bytes, and still have some space for takes.
    pub(super) fn can_hold(&self, bytes: usize) -> bool {
        let allowance = self.allowance.load(Relaxed);
        self.used() + bytes as u64 <= allowance - allowance / 100
    }

    pub(super) fn reserve_bytes(&self, bytes: u64) {
        self.pending.fetch_add(bytes, Relaxed);
    }

    pub(super) fn release_bytes(&self, bytes: u64) {
        self.pending.fetch_sub(bytes, Relaxed);
    }

    pub(super) fn note_written(&self, bytes: usize) {
        self.written.fetch_add(bytes as u64, Relaxed);
    }

    /// Present if senders must wait for a survey first.
    pub(super) fn hold_back(&self) -> Option<Receipt> {
        let unseen = self.unseen();
        let most = self.most_unseen();
        if unseen > most / 2 {
            self.want_survey();
        }
        (unseen > most).then(|| {
            let (done, receipt) = oneshot::channel();
            self.waiting.lock().iter_mut().zip([done]).for_each(|(all, done)| all.push(done));
            self.want_survey();
            receipt
        })
    }

    pub fn want_survey(&self) {
        self.wanted.notify_one();
    }

    /// Completes when a survey should not wait for its usual time.
    pub async fn survey_wanted(&self) {
        self.wanted.notified().await;
    }

    /// Takes the stream's size from `ask`. Only one survey may be under way.
    pub(super) async fn survey<T, E>(
        &self,
        ask: impl Future<Output = Result<(u64, T), E>>,
    ) -> Result<(u64, T), E> {
        let included = self.written.load(Relaxed);
        let (bytes, rest) = ask.await?;
        self.surveyed.store(bytes, Relaxed);
        self.written.fetch_sub(included, Relaxed);
        let waiting = self.waiting.lock().as_mut().map(std::mem::take);
        waiting.into_iter().flatten().for_each(|done| _ = done.send(Ok(())));
        Ok((bytes, rest))
    }

    /// Lets the senders that wait find out that the replica has left.
    pub fn close(&self) {
        *self.waiting.lock() = None;
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn the_limit_is_the_lower_one_and_leaves_space_for_takes() {
        let space = JournalBudget::new(100 * MIB);
        for (allowance, limit) in [(4, 3), (16, 14), (80, 76), (1000, 100)] {
            space.set_allowance(allowance * MIB);
            assert_eq!(space.limit(), limit * MIB);
        }
        for max_disk in [0, 1, 3 * MIB, 39 * MIB, 1 << 30, u64::MAX / 2] {
            let space = JournalBudget::new(max_disk);
            space.set_allowance(space.needed_allowance());
            assert_eq!(space.limit(), max_disk);
        }
    }

    #[test]
    fn a_survey_forgets_only_what_it_has_seen() {
        let space = JournalBudget::new(10_000);
        space.set_replicas(2);
        space.reserve_bytes(30);
        space.note_written(70);
        assert!(space.hold_back().is_none());
        space.note_written(1);
        let mut receipt = space.hold_back().unwrap();
        let ask = async {
            space.note_written(5);
            Ok::<_, ()>((1000, ()))
        };
        space.survey(ask).now_or_never().unwrap().unwrap();
        assert_eq!(receipt.try_recv(), Ok(Ok(())));
        assert_eq!(space.available(Spender::Sender), 9750 - 1000 - 30 - 5);
    }
}
