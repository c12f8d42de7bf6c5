//! Sending messages: whole or one by one, at once or when there is capacity.

pub(super) mod key_store;
pub mod keyed;
mod plan;
mod routing;

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use crate::actors::queue::{Batch, Commit, Replies};
use crate::broker::Broker;
use crate::model::{
    Backoff, Destination, FrontEnd, Group, Message, Op, Outcome, Refusal, SendMode,
};
use crate::runtime::slices::Slicer;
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

/// How a send is treated, whoever it comes from.
#[derive(Clone, Copy, Default)]
pub struct SendPolicy<'a> {
    /// The messages count as received from here. `None` for messages that the broker already had.
    pub sender: Option<FrontEnd>,
    /// A message is dropped if its queue already holds the same body.
    pub deduplicates: bool,
    /// Present if a message is to wait for capacity instead of being refused.
    pub backpressure: Option<Backpressure<'a>>,
    /// A refusal ends the sender's connection, so the messages after it are left unsent.
    pub stops_at_refusal: bool,
    pub exemption: Option<Exemption>,
    /// Present if the caller has more to store in the same commit.
    pub transaction: Option<&'a Transaction>,
    pub reach: Option<&'a Reach>,
}

#[derive(Clone, Copy)]
pub struct Backpressure<'a> {
    /// How long one message may wait.
    pub timeout: Duration,
    /// Ends the wait early.
    pub cancel: &'a CancellationToken,
    /// The sender tries again by itself if it gives up, or if the outcome is unknown. Then the broker must not.
    pub sender_retries: bool,
}

/// Why a send may pass a limit that has refused it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Exemption {
    /// The messages are leaving another queue, so they may have the memory and disk that are kept for that.
    Move,
    /// The sender cannot be told of a refusal, so while the broker stops it may pass a queue's limits.
    Stop,
}

impl SendPolicy<'_> {
    pub fn from(sender: FrontEnd) -> Self {
        Self { sender: Some(sender), ..Self::default() }
    }
}

/// A send that was refused.
pub(super) struct Unsent {
    pub refusal: Refusal,
    /// Empty if it cannot be tried again, because a queue has accepted the messages and failed to store them.
    pub groups: Vec<Group>,
}

impl From<Refusal> for Unsent {
    fn from(refusal: Refusal) -> Self {
        Self { refusal, groups: Vec::new() }
    }
}

/// Sends messages that succeed or fail one by one, and gives an outcome for each. They are sent
/// together where that comes to the same.
pub async fn each(broker: &Broker, groups: Vec<Group>, policy: SendPolicy<'_>) -> Replies {
    let mut replies = Replies::default();
    let mut slicer = Slicer::default();
    let retries_outages = policy.backpressure.is_some_and(|it| !it.sender_retries);
    for part in parts(broker, groups, policy) {
        let count = count(&part);
        let groups = match attempt(broker, part, policy).await {
            Ok(commits) => {
                replies.push(Outcome::Done, count, commits);
                continue;
            }
            Err(Unsent { refusal, groups })
                if !groups.is_empty()
                    && (refusal.is_full() || refusal == Refusal::TooLarge || retries_outages) =>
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
            match all(broker, one, policy).await {
                Ok(commits) => replies.push(Outcome::Done, 1, commits),
                // Space may come free at any moment, and no later message must overtake this one.
                Err(refusal) if policy.exemption == Some(Exemption::Move) && refusal.is_full() => {
                    replies.push(Outcome::Refused(refusal), count - at, Vec::new());
                    break;
                }
                Err(refusal) => {
                    replies.push(Outcome::Refused(refusal), 1, Vec::new());
                    if policy.stops_at_refusal {
                        return replies;
                    }
                }
            }
        }
    }
    replies
}

/// Sends all the messages, with their routed copies, or none. They are stored once the commits are
/// confirmed.
pub async fn all(
    broker: &Broker,
    groups: Vec<Group>,
    policy: SendPolicy<'_>,
) -> Result<Vec<Commit>, Refusal> {
    with_backpressure(groups, policy, async |groups| attempt(broker, groups, policy).await).await
}

/// Cuts a send into the parts that can be tried whole.
fn parts(broker: &Broker, groups: Vec<Group>, policy: SendPolicy<'_>) -> Vec<Vec<Group>> {
    if !policy.deduplicates {
        return vec![groups];
    }
    // A duplicate gets no copies, and only its queue can tell which message is one.
    let access = broker.runtime.access.read();
    let mut parts = Vec::new();
    for group in groups {
        if access.is_routed(group.0.kind, &group.0.name) {
            parts.extend(singles(vec![group]));
        } else {
            parts.push(vec![group]);
        }
    }
    parts
}

/// Tries again for as long as the refusal may pass and the sender can be held back.
pub(super) async fn with_backpressure<T>(
    mut groups: Vec<Group>,
    policy: SendPolicy<'_>,
    mut attempt: impl AsyncFnMut(Vec<Group>) -> Result<T, Unsent>,
) -> Result<T, Refusal> {
    let started = Instant::now();
    let mut pause = RETRIES.first;
    loop {
        let refusal;
        Unsent { refusal, groups } = match attempt(groups).await {
            Ok(sent) => return Ok(sent),
            Err(unsent) => unsent,
        };
        let Some(Backpressure { timeout, cancel, sender_retries }) = policy.backpressure else {
            return Err(refusal);
        };
        let left = timeout.saturating_sub(started.elapsed());
        let may_duplicate = refusal.is_uncertain() && (count(&groups) > 1 || sender_retries);
        let has_given_up = left.is_zero() || cancel.is_cancelled();
        if !refusal.is_passing() || groups.is_empty() || may_duplicate || has_given_up {
            return Err(refusal);
        }
        if cancel.run_until_cancelled(sleep(pause.min(left))).await.is_none() && sender_retries {
            return Err(refusal);
        }
        pause = RETRIES.next(pause);
    }
}

/// One attempt at all or none, and a second if the send is exempt from what has refused it.
pub(super) async fn attempt(
    broker: &Broker,
    groups: Vec<Group>,
    policy: SendPolicy<'_>,
) -> Result<Vec<Commit>, Unsent> {
    let mode = if policy.deduplicates { SendMode::Unique } else { SendMode::Plain };
    match attempt_in(mode, broker, groups, policy).await {
        Err(Unsent { refusal, groups })
            if !groups.is_empty()
                && let Some(mode) = exempt_mode(broker, &refusal, policy) =>
        {
            Box::pin(attempt_in(mode, broker, groups, policy)).await
        }
        result => result,
    }
}

fn exempt_mode(broker: &Broker, refusal: &Refusal, policy: SendPolicy<'_>) -> Option<SendMode> {
    use Refusal::{DiskFull, Memory, QueueFull, TooLarge, TooManyDestinations};
    match (policy.exemption?, refusal) {
        (Exemption::Stop, QueueFull | TooLarge) if broker.runtime.is_stopping() => {
            Some(SendMode::Stopping)
        }
        (Exemption::Move, Memory | DiskFull | TooManyDestinations | TooLarge) => {
            Some(SendMode::Move)
        }
        _ => None,
    }
}

async fn attempt_in(
    mode: SendMode,
    broker: &Broker,
    mut groups: Vec<Group>,
    policy: SendPolicy<'_>,
) -> Result<Vec<Commit>, Unsent> {
    if groups.len() == 1
        && let Some((to, messages)) = groups.pop_if(|(to, _)| routing::is_lone_queue(broker, to))
    {
        // The queue decides alone, and no message is copied.
        let batch = Batch::within(policy.transaction.cloned(), Op::SendAll(messages, mode, None));
        let mut executed = broker.execute(&to.name, batch, policy.sender).await;
        let Err(refusal) = executed.result() else { return Ok(executed.replies.take_commits()) };
        if let Some(Op::SendAll(messages, ..)) = executed.rest.pop_front() {
            groups.push((to, messages));
        }
        return Err(Unsent { refusal, groups });
    }
    match Box::pin(routing::send(broker, &mut groups, mode, policy)).await {
        Ok(commits) => {
            broker.count_received(policy.sender, count(&groups) as u64);
            Ok(commits)
        }
        Err(refusal) => Err(Unsent { refusal, groups }),
    }
}

/// Each message as a send of its own.
fn singles(groups: Vec<Group>) -> impl Iterator<Item = Vec<Group>> {
    groups.into_iter().flat_map(|(to, messages)| {
        messages.into_iter().map(move |message| vec![(to.clone(), vec![message])])
    })
}
