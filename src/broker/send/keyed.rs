//! Sends with an idempotency key. A repeat stores nothing, and gets the first answer.
//!
//! On a single node the key and all copies are one commit. In a cluster each queue stores its share
//! with a key of its own, and the send's key gets its answer only when all of them have.
//!
//! A key joins the transaction of its messages, and enters the table only after the commit. Until then
//! a repeat waits on a lock.

use std::time::Duration;

use tokio::sync::MutexGuard;

use super::key_store::KeyLocation;
use super::plan::{Plan, Shares};
use super::routing::{self, join_in_slices};
use super::{SendPolicy, Unsent, count, key_store, with_backpressure};
use crate::broker::Broker;
use crate::cluster::Cluster;
use crate::cluster::wire::KeyRequest;
use crate::model::{
    Fingerprint, FrontEnd, Group, Key, KeyId, MessageId, Name, Refusal, SendMode, Time,
};
use crate::runtime::clock::Clock;
use crate::runtime::locks::Locked;
use crate::runtime::slices::Slicer;
use crate::runtime::workspace::UnpackPermit;
use crate::storage::Transaction;

pub enum Recalled<'a> {
    /// The send is a repeat, and this was its answer.
    Answered(Box<str>),
    Claimed(Claim<'a>),
}

/// The right to send under an idempotency key. Repeats on this replica wait until it is dropped.
pub struct Claim<'a> {
    /// The name under which the key is kept: that of the send's own destination.
    home: Name,
    /// It has no answer yet.
    key: Key,
    /// An earlier try has stored some of the shares.
    is_resumed: bool,
    /// How long the key is remembered.
    pub window: Duration,
    /// Keeps the sender's next message back until this one has its place in line.
    pub turn: Option<MutexGuard<'a, ()>>,
    _lock: Locked<'a, KeyId>,
}

impl Claim<'_> {
    /// The id that the send's first message must have.
    pub fn first_id(&self) -> MessageId {
        self.key.first_id
    }

    /// Heeds the key that an earlier try has left. Returns its answer, if it has one.
    fn adopt(&mut self, earlier: Key) -> Result<Option<Box<str>>, Refusal> {
        if earlier.fingerprint != self.key.fingerprint {
            return Err(Refusal::KeyReused);
        }
        self.key.first_id = earlier.first_id;
        self.is_resumed = true;
        Ok(earlier.answer)
    }

    fn answered(&self, answer: &str) -> Key {
        Key { answer: Some(answer.into()), ..self.key.clone() }
    }
}

pub async fn recall<'a>(
    broker: &'a Broker,
    home: &Name,
    id: KeyId,
    fingerprint: Fingerprint,
) -> Result<Recalled<'a>, Refusal> {
    let _lock = broker.keys.sends.lock(id).await;
    let earlier = match broker.cluster() {
        Some(cluster) => Box::pin(key_store::run(broker, cluster, &lookup(home, id))).await?,
        None => broker.keys.table.get(id),
    };
    let key =
        Key { id, fingerprint, expires: Time::NEVER, first_id: Clock::new_id(), answer: None };
    let window = broker.runtime.limits.idempotency_window;
    let mut claim = Claim { home: home.clone(), key, is_resumed: false, window, turn: None, _lock };
    Ok(match earlier.map(|earlier| claim.adopt(earlier)).transpose()?.flatten() {
        Some(answer) => Recalled::Answered(repeat(broker, answer)),
        None => Recalled::Claimed(claim),
    })
}

fn repeat(broker: &Broker, answer: Box<str>) -> Box<str> {
    broker.runtime.metrics.repeats.inc();
    answer
}

/// Sends all the messages or none, under a key, and waits until they are stored. `answer` words
/// what the sender is told, given the id of the first message.
pub async fn store(
    broker: &Broker,
    mut claim: Claim<'_>,
    groups: Vec<Group>,
    policy: SendPolicy<'_>,
    permit: &mut UnpackPermit,
    answer: &dyn Fn(MessageId) -> Box<str>,
) -> Result<Box<str>, Refusal> {
    if let Some(cluster) = broker.cluster() {
        let attempt = async |groups| {
            store_in_cluster(broker, cluster, &mut claim, groups, policy.sender, answer).await
        };
        return permit
            .move_to_main_budget_if_slow(Box::pin(with_backpressure(groups, policy, attempt)))
            .await;
    }
    let answer = answer(claim.first_id());
    let key = claim.answered(&answer);
    let location =
        KeyLocation { table: &broker.keys.table, journal: broker.journal.get(), name: &claim.home };
    // The journal waits for an open transaction, so each attempt has its own.
    let attempt = async |groups| {
        if let Err(refusal) = key_store::check_capacity(broker, &key, location.journal) {
            return Err(Unsent { refusal, groups });
        }
        let transaction = Transaction::default();
        let policy = SendPolicy { transaction: Some(&transaction), ..policy };
        let commits = super::attempt(broker, groups, policy).await?;
        Ok((transaction, commits))
    };
    let sending = with_backpressure(groups, policy, attempt);
    let (transaction, commits) = match policy.backpressure {
        Some(_) => permit.move_to_main_budget_if_slow(sending).await?,
        None => sending.await?,
    };
    claim.turn = None;
    let expires = broker.runtime.clock.now() + claim.window;
    permit.move_to_main_budget();
    permit
        .move_to_main_budget_if_slow(location.store(Key { expires, ..key }, transaction, commits))
        .await?;
    Ok(answer)
}

async fn store_in_cluster(
    broker: &Broker,
    cluster: &Cluster,
    claim: &mut Claim<'_>,
    mut groups: Vec<Group>,
    sender: Option<FrontEnd>,
    answer: &dyn Fn(MessageId) -> Box<str>,
) -> Result<Box<str>, Unsent> {
    // Only a lack of capacity shows that nothing has been stored.
    let unsent = |refusal: Refusal, groups| match refusal.is_full() {
        true => Unsent { refusal, groups },
        false => refusal.into(),
    };
    let is_home = |(to, _): &mut Group| to.name == claim.home && routing::is_lone_queue(broker, to);
    if groups.len() == 1
        && !claim.is_resumed
        && let Some((to, messages)) = groups.pop_if(is_home)
    {
        let answer = answer(claim.first_id());
        let request = KeyRequest {
            messages,
            sender,
            ..request_to_store(claim, &claim.home, claim.answered(&answer))
        };
        let earlier = match key_store::run(broker, cluster, &request).await {
            Ok(Some(earlier)) => earlier,
            Ok(None) => return Ok(answer),
            Err(refusal) => return Err(unsent(refusal, vec![(to, request.messages)])),
        };
        // A key without an answer means that another replica has other routes. A retry resumes it.
        return Ok(repeat(broker, claim.adopt(earlier)?.ok_or(Refusal::Unavailable)?));
    }
    let stored = store_copies(broker, cluster, claim, &mut groups, sender, answer).await;
    stored.map_err(|refusal| unsent(refusal, groups))
}

async fn store_copies(
    broker: &Broker,
    cluster: &Cluster,
    claim: &mut Claim<'_>,
    groups: &mut [Group],
    sender: Option<FrontEnd>,
    answer: &dyn Fn(MessageId) -> Box<str>,
) -> Result<Box<str>, Refusal> {
    loop {
        let first_id = claim.first_id();
        let plan = Plan::new(broker, groups, SendMode::Plain).await?;
        let Some(earlier) = store_shares(broker, cluster, claim, &plan).await? else {
            let answer = answer(first_id);
            let completion = request_to_store(claim, &claim.home, claim.answered(&answer));
            if let Some(earlier) =
                key_store::run(broker, cluster, &completion).await.map_err(after_some)?
                && let Some(answer) = claim.adopt(earlier)?
            {
                return Ok(repeat(broker, answer));
            }
            broker.count_received(sender, count(groups) as u64);
            plan.finish(broker, None).await?;
            return Ok(answer);
        };
        if let Some(answer) = claim.adopt(earlier)? {
            return Ok(repeat(broker, answer));
        }
        renumber(groups, first_id, claim.first_id()).await;
    }
}

/// Stores the shares that are missing. If another try has begun first, this stores none, and
/// returns that try's key.
async fn store_shares(
    broker: &Broker,
    cluster: &Cluster,
    claim: &Claim<'_>,
    plan: &Plan<'_>,
) -> Result<Option<Key>, Refusal> {
    let mut shares = plan.shares().await;
    if claim.is_resumed {
        omit_stored(broker, cluster, claim, &mut shares).await?;
    }
    let reservation = rand::random();
    let mut slicer = Slicer::default();
    let mut begun =
        routing::reserve(broker, &shares, reservation, SendMode::Plain).await.map(|()| None);
    if begun.is_ok() && !claim.is_resumed {
        let mut request = request_to_store(claim, &claim.home, claim.key.clone());
        if let Some(share) = shares.get(&claim.home) {
            request.messages = share.copies(&mut slicer).await;
            request.reservation = Some(reservation);
        }
        begun = key_store::run(broker, cluster, &request).await;
    }
    if begun != Ok(None) {
        routing::release(broker, &shares, reservation).await;
        return begun;
    }
    let mut storing = Vec::new();
    for (queue, share) in shares.iter().filter(|(queue, _)| ***queue != claim.home) {
        let key = Key { id: claim.key.id.of_part(queue), ..claim.key.clone() };
        let request = KeyRequest {
            messages: share.copies(&mut slicer).await,
            reservation: Some(reservation),
            ..request_to_store(claim, queue, key)
        };
        storing.push(async move { key_store::run(broker, cluster, &request).await });
    }
    join_in_slices(storing)
        .await
        .into_iter()
        .try_for_each(|found| is_stored(found.map_err(after_some)?, claim).map(drop))?;
    Ok(None)
}

/// A share that is stored needs no capacity, so a queue that it has filled does not block the rest.
async fn omit_stored(
    broker: &Broker,
    cluster: &Cluster,
    claim: &Claim<'_>,
    shares: &mut Shares<'_>,
) -> Result<(), Refusal> {
    // This one went in with the send's key.
    shares.remove(&claim.home);
    let queues = Vec::from_iter(shares.keys().copied());
    let look_up = async |queue| {
        key_store::run(broker, cluster, &lookup(queue, claim.key.id.of_part(queue))).await
    };
    let found = join_in_slices(queues.iter().copied().map(&look_up).collect()).await;
    for (queue, found) in queues.into_iter().zip(found) {
        if is_stored(found?, claim)? {
            shares.remove(queue);
        }
    }
    Ok(())
}

fn request_to_store(claim: &Claim, queue: &Name, key: Key) -> KeyRequest {
    let request = lookup(queue, key.id);
    KeyRequest { store: Some((key, claim.window)), ..request }
}

pub fn lookup(queue: &Name, id: KeyId) -> KeyRequest {
    KeyRequest {
        queue: queue.clone(),
        id,
        store: None,
        messages: Vec::new(),
        reservation: None,
        sender: None,
    }
}

/// The refusal of a send that has already stored some of its shares.
fn after_some(_: Refusal) -> Refusal {
    Refusal::Unknown
}

/// Whether a share's key says that its queue has it already.
fn is_stored(found: Option<Key>, claim: &Claim<'_>) -> Result<bool, Refusal> {
    match found {
        Some(key) if key.fingerprint != claim.key.fingerprint => Err(Refusal::KeyReused),
        found => Ok(found.is_some()),
    }
}

/// Gives the messages the ids that another try gave them. Restored ones keep their own.
async fn renumber(groups: &mut [Group], from: MessageId, to: MessageId) {
    let mut slicer = Slicer::default();
    for message in groups.iter_mut().flat_map(|(_, messages)| messages) {
        let id = message.id().unwrap_or(from);
        if id.scope == from.scope {
            message.set_id(to.after(id.time.0.saturating_sub(from.time.0)));
        }
        slicer.count(1).await;
    }
}
