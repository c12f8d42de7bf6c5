//! Sending messages: whole or one by one, at once or when there is capacity.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::Broker;
use crate::actors::queue::{Batch, Commit, Replies};
use crate::model::{
    Backoff, Destination, FrontEnd, Group, Kind, Message, Op, Outcome, Refusal, SendMode,
};
use crate::runtime::slices::Slicer;
use crate::runtime::workspace::Turn;
use crate::storage::Transaction;

/// Capacity can come from any queue on any thread. So a sender that is held back polls for it, ever
/// less often, instead of costing every take a wake-up.
const RETRIES: Backoff = Backoff::of_millis(1, 200);

/// For each room of a send, how many subscribers and queues it has passed the messages to.
pub type Reach = parking_lot::Mutex<HashMap<Destination, usize>>;

/// Gathers neighbours that have the same destination.
pub fn group(messages: impl IntoIterator<Item = (Destination, Message)>) -> Vec<Group> {
    let mut groups = Vec::new();
    messages.into_iter().for_each(|(to, message)| add_to_groups(&mut groups, to, message));
    groups
}

pub(super) fn count(groups: &[Group]) -> usize {
    groups.iter().map(|(_, messages)| messages.len()).sum()
}

pub fn add_to_groups(groups: &mut Vec<Group>, to: Destination, message: Message) {
    match groups.last_mut() {
        Some((last, messages)) if *last == to => messages.push(message),
        _ => groups.push((to, vec![message])),
    }
}

#[derive(Clone, Copy)]
pub struct SendOptions<'a> {
    pub mode: SendMode,
    /// The messages count as received from here. `None` for messages that the broker already had.
    pub sender: Option<FrontEnd>,
    /// Present if a message is to wait for capacity instead of being refused.
    pub backpressure: Option<Backpressure<'a>>,
    /// The messages are leaving another queue, so they may have what is kept for that.
    pub is_move: bool,
    /// Present if the caller has more to store in the same commit.
    pub transaction: Option<&'a Transaction>,
    pub reach: Option<&'a Reach>,
}

#[derive(Clone, Copy)]
pub struct Backpressure<'a> {
    /// How long one message may wait.
    pub patience: Duration,
    /// Ends the wait early.
    pub cancel: &'a CancellationToken,
    /// Whether the sender can be told of a refusal. If not, its messages may pass a queue's limits while the broker stops.
    pub hears_refusals: bool,
}

impl SendOptions<'_> {
    pub fn plain(sender: Option<FrontEnd>) -> Self {
        Self {
            mode: SendMode::Plain,
            sender,
            backpressure: None,
            is_move: false,
            transaction: None,
            reach: None,
        }
    }

    /// Whether a refusal ends the sender's connection, so that the messages after it are left unsent.
    pub fn stops_at_refusal(&self) -> bool {
        self.mode != SendMode::Counted
            && self.backpressure.is_some_and(|backpressure| backpressure.hears_refusals)
    }
}

/// A send that was refused.
pub(super) struct Unsent {
    pub refusal: Refusal,
    /// Empty if a queue accepted the messages and then failed to store them.
    groups: Vec<Group>,
}

impl Broker {
    /// Sends messages that succeed or fail one by one, and gives an outcome for each. They are sent
    /// together where that comes to the same.
    pub async fn send_each(&self, groups: Vec<Group>, options: SendOptions<'_>) -> Replies {
        let (mut replies, mut slicer) = (Replies::default(), Slicer::default());
        for run in self.runs(groups, options.mode) {
            let count = count(&run);
            let groups = match self.send_all(run, options).await {
                Ok(commits) => {
                    replies.push(Outcome::Done, count, commits);
                    continue;
                }
                Err(Unsent { refusal, groups })
                    if !groups.is_empty()
                        && (refusal.is_full()
                            || refusal == Refusal::TooLarge
                            || (options.backpressure.is_some()
                                && options.mode != SendMode::Counted)) =>
                {
                    groups
                }
                // Some copies may be stored, so only the sender can decide on a retry.
                Err(Unsent { refusal, .. }) => {
                    replies.push(Outcome::Refused(refusal), count, Vec::new());
                    continue;
                }
            };
            for (at, one) in singles(groups).enumerate() {
                slicer.count(4).await;
                match self.send_with_retries(one, options).await {
                    Ok(commits) => replies.push(Outcome::Done, 1, commits),
                    // Space may come free at any moment, and no later message must overtake this one.
                    Err(refusal) if options.is_move && refusal.is_full() => {
                        replies.push(Outcome::Refused(refusal), count - at, Vec::new());
                        break;
                    }
                    Err(refusal) => {
                        replies.push(Outcome::Refused(refusal), 1, Vec::new());
                        if options.stops_at_refusal() {
                            return replies;
                        }
                    }
                }
            }
        }
        replies
    }

    /// Cuts a send into the parts that can be tried whole.
    fn runs(&self, groups: Vec<Group>, mode: SendMode) -> Vec<Vec<Group>> {
        if mode != SendMode::Unique {
            return vec![groups];
        }
        // A duplicate gets no copies, and only its queue can tell which message is one.
        let access = self.runtime.access.read();
        let mut runs = Vec::new();
        for group in groups {
            if access.is_routed(group.0.kind, &group.0.name) {
                runs.extend(singles(vec![group]));
            } else {
                runs.push(vec![group]);
            }
        }
        runs
    }

    /// Tries again for as long as the refusal may pass and the sender can be held back.
    pub async fn send_with_retries(
        &self,
        mut groups: Vec<Group>,
        options: SendOptions<'_>,
    ) -> Result<Vec<Commit>, Refusal> {
        let (started, mut pause) = (Instant::now(), RETRIES.first);
        loop {
            let unsent = match self.send_all(groups, options).await {
                Ok(commits) => return Ok(commits),
                Err(unsent) => unsent,
            };
            let Some(Backpressure { patience, cancel, .. }) = options.backpressure else {
                return Err(unsent.refusal);
            };
            let left = patience.saturating_sub(started.elapsed());
            if !unsent.refusal.is_passing()
                || (unsent.refusal.is_uncertain()
                    && (count(&unsent.groups) > 1 || options.mode == SendMode::Counted))
                || unsent.groups.is_empty()
                || left.is_zero()
                || cancel.is_cancelled()
            {
                return Err(unsent.refusal);
            }
            let is_cancelled = cancel.run_until_cancelled(sleep(pause.min(left))).await.is_none();
            // Its sender has given up, and may send it again.
            if is_cancelled && options.mode == SendMode::Counted {
                return Err(unsent.refusal);
            }
            (groups, pause) = (unsent.groups, RETRIES.next(pause));
        }
    }

    /// Sends all the messages, with their routed copies, or none. They are stored once the commits
    /// are confirmed.
    pub(super) async fn send_all(
        &self,
        groups: Vec<Group>,
        options: SendOptions<'_>,
    ) -> Result<Vec<Commit>, Unsent> {
        match self.send_whole(groups, options).await {
            Err(Unsent { refusal, groups })
                if !groups.is_empty()
                    && let Some(mode) = self.exempt_mode(&refusal, options) =>
            {
                Box::pin(self.send_whole(groups, SendOptions { mode, ..options })).await
            }
            result => result,
        }
    }

    /// The same, and waits until they are stored. `turn` covers their memory until then.
    pub async fn store_all(
        &self,
        groups: Vec<Group>,
        options: SendOptions<'_>,
        turn: &mut Turn,
    ) -> Result<(), Refusal> {
        let sending = self.send_with_retries(groups, options);
        // On a single node the queues reserve memory for the messages at once, so stepping aside
        // would count them twice. It is done only where the send can wait.
        let commits = match self.cluster().is_some() || options.backpressure.is_some() {
            true => turn.step_aside_if_slow(sending).await,
            false => sending.await,
        }?;
        if commits.is_empty() {
            return Ok(());
        }
        turn.step_aside();
        turn.step_aside_if_slow(Commit::confirm_all(commits)).await
    }

    /// The mode that may get such a send past `refusal`, if it is allowed one.
    fn exempt_mode(&self, refusal: &Refusal, options: SendOptions<'_>) -> Option<SendMode> {
        let cannot_be_told =
            options.backpressure.is_some_and(|backpressure| !backpressure.hears_refusals);
        match refusal {
            Refusal::QueueFull | Refusal::TooLarge
                if cannot_be_told && self.runtime.is_stopping() =>
            {
                Some(SendMode::Stopping)
            }
            Refusal::Memory
            | Refusal::DiskFull
            | Refusal::TooManyDestinations
            | Refusal::TooLarge
                if options.is_move =>
            {
                Some(SendMode::Move)
            }
            _ => None,
        }
    }

    async fn send_whole(
        &self,
        mut groups: Vec<Group>,
        options: SendOptions<'_>,
    ) -> Result<Vec<Commit>, Unsent> {
        if groups.len() == 1
            && let Some(group) = groups.pop_if(|(to, _)| self.is_lone_queue(to))
        {
            return self.send_to_one_queue(group, options).await;
        }
        match Box::pin(self.send_to_many(&mut groups, options)).await {
            Ok(commits) => {
                self.count_received(options.sender, count(&groups) as u64);
                Ok(commits)
            }
            Err(refusal) => Err(Unsent { refusal, groups }),
        }
    }

    /// Whether what is sent to `to` reaches one queue and nothing else.
    pub(super) fn is_lone_queue(&self, to: &Destination) -> bool {
        to.kind == Kind::Queue && !self.runtime.access.read().is_routed(to.kind, &to.name)
    }

    /// The queue decides alone, and no message is copied.
    async fn send_to_one_queue(
        &self,
        (to, messages): Group,
        options: SendOptions<'_>,
    ) -> Result<Vec<Commit>, Unsent> {
        let ops = [Op::SendAll(messages, options.mode, None)].into();
        let batch = Batch { ops, transaction: options.transaction.cloned() };
        let mut executed = self.execute(&to.name, batch, options.sender).await;
        let Err(refusal) = executed.result() else { return Ok(executed.replies.take_commits()) };
        let groups = match executed.rest.pop_front() {
            Some(Op::SendAll(messages, ..)) => vec![(to, messages)],
            _ => Vec::new(),
        };
        Err(Unsent { refusal, groups })
    }
}

/// Each message as a send of its own.
fn singles(groups: Vec<Group>) -> impl Iterator<Item = Vec<Group>> {
    groups.into_iter().flat_map(|(to, messages)| {
        messages.into_iter().map(move |message| vec![(to.clone(), vec![message])])
    })
}
