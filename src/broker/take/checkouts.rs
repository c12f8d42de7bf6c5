//! A sink's hold on messages. It runs on the replica that owns their queue.

use std::ops::Bound;
use std::time::Duration;

use tokio::task::yield_now;
use tokio::time::Instant;

use super::waits::Waited;
use crate::actors::queue::{CheckIn, CheckedIn, Disposal, Replies};
use crate::broker::Broker;
use crate::broker::remote::owner::locate;
use crate::cluster::Location;
use crate::model::queue::Checkout;
use crate::model::rules::Glob;
use crate::model::{Counts, Fetch, Name, Op, Outcome, Refusal};
use crate::runtime::slices::SLICE;

const LOCATING_TIMEOUT: Duration = Duration::from_secs(1);

/// Whether the queue runs in this process. In a cluster, it claims one that has no owner.
pub async fn runs_here(broker: &Broker, queue: &Name) -> bool {
    let Some(cluster) = broker.cluster() else { return true };
    let found = locate(cluster, queue, Instant::now() + LOCATING_TIMEOUT).await;
    matches!(found, Ok((_, Location::Here)))
}

/// The queues in this process that match `pattern` and have a ready message, in order of name.
pub async fn ready_queues(broker: &Broker, pattern: &Glob) -> Vec<Name> {
    let mut ready = Vec::new();
    let mut from = Bound::Included(pattern.prefix().to_owned());
    loop {
        let mut queues = broker.directory.queues_from(from, SLICE).await.unwrap_or_default();
        queues.retain(|queue| queue.name.starts_with(pattern.prefix()));
        let found = queues.iter().filter(|it| it.counts().depth > 0 && pattern.matches(&it.name));
        ready.extend(found.map(|queue| queue.name.clone()));
        let Some(last) = queues.get(SLICE - 1) else { return ready };
        from = Bound::Excluded(last.name.to_string());
    }
}

/// Returns once one of the queues has a ready message, or `until` completes.
pub async fn await_ready(
    broker: &Broker,
    queues: &[Name],
    until: impl Future,
) -> Result<(), Refusal> {
    let waited = broker.wait_here(queues, Fetch::Notice, Some(until)).await?;
    let (Waited::NotAtAll(replies) | Waited::AWhile(replies)) = waited;
    replies.refusal().cloned().map_or(Ok(()), Err)
}

/// How much longer the ready messages may wait for `batch` to fill. `None` if they may not.
///
/// They never wait so long that the queue's policy would refuse or drop messages.
pub async fn lingering(
    broker: &Broker,
    queue: &Name,
    batch: &Checkout,
    linger: Duration,
) -> Option<Duration> {
    let counted = broker.execute_here(queue, Op::Count.into(), None).await;
    let [Outcome::Counts(counts)] = counted.replies.outcomes() else { return None };
    let policy = broker.runtime.access.read().rules().policy(queue).unwrap_or_default();
    let within_half = |most: usize, limit: Option<usize>| limit.map_or(most, |it| most.min(it / 2));
    let mean_size = counts.bytes / (counts.depth + counts.leased + counts.delayed).max(1);
    let is_short = (1..within_half(batch.messages, policy.max_length)).contains(&counts.depth)
        && counts.depth * mean_size < within_half(batch.bytes, policy.max_bytes);
    if !is_short {
        return None;
    }
    let asked = broker.execute_here(queue, Op::Arrivals.into(), None).await;
    let [Outcome::Arrivals(arrivals)] = asked.replies.outcomes() else { return None };
    let linger = policy.ttl.map_or(linger, |ttl| linger.min(ttl / 2));
    linger.checked_sub(arrivals.now.since(arrivals.oldest))
}

/// Whether the queues hold no message in any state.
pub async fn are_empty(broker: &Broker, queues: &[Name]) -> bool {
    for queue in queues {
        let counted = broker.execute_here(queue, Op::Count.into(), None).await;
        if counted.replies.outcomes() != [Outcome::Counts(Counts::default())] {
            return false;
        }
    }
    true
}

/// Checks out one batch, which is empty if no message is ready. `QueueFull` means that as many
/// are out as the queue allows.
pub async fn check_out(
    broker: &Broker,
    queue: &Name,
    mut wanted: Checkout,
) -> Result<Replies, Refusal> {
    let mut batch = Replies::default();
    loop {
        let op = Op::CheckOut(Box::new(wanted));
        let mut executed = broker.execute_here(queue, op.into(), None).await;
        executed.replies.confirm().await;
        let refusal =
            executed.result().err().or(executed.has_moved().then_some(Refusal::Unavailable));
        let mut slice = executed.replies;
        let may_go_on =
            refusal.is_none() && matches!(slice.outcomes().last(), Some(Outcome::Delivered(_)));
        slice.keep_deliveries();
        slice.deliveries().for_each(|delivery| _ = wanted.admit(&delivery.entry));
        wanted.memory = wanted.memory.saturating_sub(slice.memory_size());
        if batch.outcomes().is_empty() {
            batch = slice;
        } else {
            batch.join(slice);
        }
        if !may_go_on {
            return refusal.filter(|_| batch.outcomes().is_empty()).map_or(Ok(batch), Err);
        }
        yield_now().await;
    }
}

/// Tells the queue of `batch` what has become of its messages. The answers have a slice each.
pub async fn check_in(batch: &Replies, disposal: Disposal) -> Vec<CheckedIn> {
    let Some(queue) = batch.queue() else { return Vec::new() };
    let mut answers = Vec::new();
    for slice in batch.outcomes().chunks(SLICE) {
        let deliveries = slice.iter().filter_map(Outcome::delivery);
        let arrivals = deliveries.map(|delivery| delivery.entry.arrived).collect();
        answers.extend(queue.ask(|done| CheckIn(arrivals, disposal, done)).await);
    }
    answers
}
