//! A send that reaches several queues, or a room.

use futures_util::future::join_all;

use super::plan::{Plan, Shares};
use super::{SendPolicy, count};
use crate::actors::queue::{Batch, Commit, Executed};
use crate::broker::Broker;
use crate::model::{
    Destination, Digest, DropReason, Envelope, Group, Kind, Message, Name, Op, Outcome, Refusal,
    SendMode, Stamper,
};
use crate::runtime::clock::Clock;
use crate::runtime::slices::{SLICE, Slicer};

const QUEUES_AT_A_TURN: usize = 64;

/// Rooms come last, because a publication cannot be taken back.
pub(super) async fn send(
    broker: &Broker,
    groups: &mut [Group],
    mode: SendMode,
    policy: SendPolicy<'_>,
) -> Result<Vec<Commit>, Refusal> {
    give_ids(broker, groups).await;
    let plan = Plan::new(broker, groups, mode).await?;
    let shares = plan.shares().await;
    let unique = match &*groups {
        [(Destination { kind: Kind::Queue, name }, messages)]
            if mode == SendMode::Unique && shares.contains_key(name) =>
        {
            messages.first().map(|message| (name, message))
        }
        _ => None,
    };
    let (commits, is_duplicate) = match plan.lone_stream().filter(|_| shares.len() == 1) {
        Some((stream, blocks)) => (append(broker, stream, blocks, mode, policy).await?, false),
        None => send_shares(broker, shares, mode, policy, unique).await?,
    };
    if !is_duplicate {
        plan.finish(broker, policy.reach).await?;
    }
    Ok(commits)
}

/// A stream that is alone in keeping a send decides by itself, and needs no reservation.
async fn append(
    broker: &Broker,
    stream: &Name,
    blocks: &[Message],
    mode: SendMode,
    policy: SendPolicy<'_>,
) -> Result<Vec<Commit>, Refusal> {
    let mode = if mode == SendMode::Unique { SendMode::Plain } else { mode };
    let op = Op::SendAll(blocks.to_vec(), mode, None);
    let mut sent =
        broker.execute(stream, Batch::within(policy.transaction.cloned(), op), None).await;
    sent.result().map(|()| sent.replies.take_commits())
}

/// Whether what is sent to `to` reaches one queue and nothing else.
pub(super) fn is_lone_queue(broker: &Broker, to: &Destination) -> bool {
    to.kind == Kind::Queue && !broker.runtime.access.read().is_routed(to.kind, &to.name)
}

/// The copies of a message must have one id, so they cannot derive it from their queues.
async fn give_ids(broker: &Broker, groups: &mut [Group]) {
    let envelope = Envelope { id: Clock::new_id(), headers: None };
    let mut stamper = Stamper::new(envelope, count(groups));
    let mut slicer = Slicer::default();
    for (to, messages) in groups {
        slicer.count(1).await;
        for slice in messages.chunks_mut(SLICE).filter(|_| !is_lone_queue(broker, to)) {
            slice.iter_mut().for_each(|message| stamper.stamp(message));
            slicer.count(slice.len()).await;
        }
    }
}

/// Every queue and stream reserves capacity before any gets a message, so a refusal leaves no copy behind.
/// On a single node the copies are one transaction, so a crash leaves all of them or none. In a
/// cluster a fault can leave some, and the refusal is then [`Refusal::Unknown`].
///
/// With `unique`, that queue first decides whether that message is a duplicate. If it is, no other
/// queue gets it, and this returns true.
async fn send_shares(
    broker: &Broker,
    mut shares: Shares<'_>,
    mode: SendMode,
    policy: SendPolicy<'_>,
    unique: Option<(&Name, &Message)>,
) -> Result<(Vec<Commit>, bool), Refusal> {
    let id = rand::random();
    let mut result = reserve(broker, &shares, id, mode).await;
    let mut commits = Vec::new();
    let mut is_duplicate = false;
    let mut may_have_copy = false;
    // A cluster's slots have journals of their own, and replicas that held theirs for each other
    // could deadlock.
    let transaction = broker.journal.get().map(|_| policy.transaction.cloned().unwrap_or_default());
    let send = |queue, messages, mode| {
        let op = Op::SendAll(messages, mode, Some(id));
        broker.execute(queue, Batch::within(transaction.clone(), op), None)
    };

    if let Some((queue, message)) = unique {
        if result.is_ok() {
            shares.remove(queue);
            let mut sent = send(queue, vec![message.clone()], SendMode::Unique).await;
            result = sent.result();
            is_duplicate = sent.replies.outcomes() == [Outcome::Affected(0)];
            commits = sent.replies.take_commits();
            may_have_copy = result.is_ok();
        } else if result.as_ref().is_err_and(Refusal::is_full) && !broker.runtime.allow_duplicates {
            // A duplicate needs no capacity anywhere.
            let mut asked = broker.execute_one(queue, Op::Has(Digest::of(&message.body))).await;
            if asked.replies.outcomes() == [Outcome::Has(true)] {
                broker.runtime.metrics.drop_messages(DropReason::Duplicate, 1);
                result = Ok(());
                is_duplicate = true;
                commits = asked.replies.take_commits();
            }
        }
    }

    if result.is_ok() && !is_duplicate {
        let mut sending = Vec::new();
        let mut slicer = Slicer::default();
        for (queue, share) in &shares {
            sending.push(send(queue, share.copies(&mut slicer).await, SendMode::Plain));
        }
        for mut sent in join_in_slices(sending).await {
            may_have_copy |= sent.result().err().is_none_or(|refusal| refusal.is_uncertain());
            result = result.and(sent.result());
            commits.append(&mut sent.replies.take_commits());
        }
    } else {
        release(broker, &shares, id).await;
    }
    drop(transaction);
    if may_have_copy && broker.cluster().is_some() {
        result = result.map_err(|_| Refusal::Unknown);
    }
    match result {
        Ok(()) => return Ok((commits, is_duplicate)),
        // The journal answers only once the caller's transaction has ended.
        Err(_) if policy.transaction.is_some() => Commit::retract_all(commits).await,
        Err(_) => drop(Commit::confirm_all(commits).await),
    }
    result.map(|()| Default::default())
}

/// Some queues may hold a reservation even if this fails.
pub(super) async fn reserve(
    broker: &Broker,
    shares: &Shares<'_>,
    id: u64,
    mode: SendMode,
) -> Result<(), Refusal> {
    let reserving = shares.iter().map(|(queue, share)| {
        broker.execute_one(queue, Op::Reserve(id, share.demand.into(), mode))
    });
    join_in_slices(reserving.collect()).await.iter().try_for_each(Executed::result)
}

pub(super) async fn release(broker: &Broker, shares: &Shares<'_>, id: u64) {
    join_in_slices(shares.keys().map(|queue| broker.execute_one(queue, Op::release(id))).collect())
        .await;
}

/// Queues on this thread answer without waiting, so other tasks must be let in between.
pub(super) async fn join_in_slices<F: Future>(requests: Vec<F>) -> Vec<F::Output> {
    let mut answers = Vec::with_capacity(requests.len());
    let mut requests = requests.into_iter();
    loop {
        answers.append(&mut join_all(requests.by_ref().take(QUEUES_AT_A_TURN)).await);
        if requests.len() == 0 {
            return answers;
        }
        tokio::task::yield_now().await;
    }
}
