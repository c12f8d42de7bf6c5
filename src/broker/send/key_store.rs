//! Looking up idempotency keys, and storing each in one commit with its messages.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use crate::actors::queue::{Batch, Commit};
use crate::broker::Broker;
use crate::broker::remote::owner::{OwnerSearch, PAUSE};
use crate::cluster::wire::{Answer, Call, KeyRequest};
use crate::cluster::{Broken, Cluster, Location, Member, PeerAnswer};
use crate::model::{Key, KeyId, Name, Op, Refusal, SendMode, Slot, Spender, Time};
use crate::runtime::Runtime;
use crate::runtime::keys::KeyTable;
use crate::runtime::locks::Locks;
use crate::runtime::slices::Slicer;
use crate::storage::{self, Changes, Journal, Ownership, Request, Transaction};

pub struct KeyStore {
    /// That of a single node. In a cluster each slot has its own.
    pub table: Arc<KeyTable>,
    /// Held for the whole of a send, so that a repeat waits for the first one's answer.
    pub sends: Locks<KeyId>,
    /// Held by a slot's owner, because repeats can come through several replicas.
    writes: Locks<KeyId>,
}

impl KeyStore {
    pub fn new(runtime: &Runtime) -> Self {
        Self { table: KeyTable::new(runtime), sends: Locks::default(), writes: Locks::default() }
    }
}

/// Where a key is kept.
pub(super) struct KeyLocation<'a> {
    pub table: &'a Arc<KeyTable>,
    pub journal: Option<&'a Arc<dyn Journal>>,
    pub name: &'a Name,
}

impl KeyLocation<'_> {
    /// Adds `key` to the transaction of `commits`, and waits for it. The key is known only from then
    /// on, so no repeat is confirmed before its messages are stored.
    pub async fn store(
        &self,
        key: Key,
        transaction: Transaction,
        commits: Vec<Commit>,
    ) -> Result<(), Refusal> {
        let Some(journal) = self.journal else {
            self.table.insert(key);
            return Ok(());
        };
        let write = |key, done| {
            let changes = Changes { keys: vec![key], ..Changes::default() };
            Request::Write { queue: self.name.clone(), changes, done }
        };
        transaction.join(journal);
        let receipt = storage::ask(&**journal, |done| write(key.clone(), Some(done)));
        drop(transaction);
        if let Err(refusal) = storage::answer(receipt).await {
            // A failed write may still be stored, so the key is taken back with its messages.
            let undoing = Transaction::default();
            undoing.join(journal);
            let before = self.table.get(key.id).unwrap_or(Key { expires: Time(0), ..key });
            journal.submit(write(before, None));
            Commit::retract_all(commits).await;
            return Err(refusal);
        }
        self.table.insert(key);
        Ok(())
    }
}

/// Checks that memory and `journal` can take one more key.
pub fn check_capacity(
    broker: &Broker,
    key: &Key,
    journal: Option<&Arc<dyn Journal>>,
) -> Result<(), Refusal> {
    if broker.runtime.memory.available(Spender::Sender) < KeyTable::memory_size_of(key) {
        return Err(Refusal::Memory);
    }
    match journal.map(|journal| journal.available(Spender::Sender)).transpose()? {
        Some(available) if available < key.size() => Err(Refusal::DiskFull),
        _ => Ok(()),
    }
}

/// Has the owner of a slot carry out `request`. Returns the key that was there before.
///
/// The key makes it safe to try again when a fault leaves the outcome unknown.
pub async fn run(
    broker: &Broker,
    cluster: &Cluster,
    request: &KeyRequest,
) -> Result<Option<Key>, Refusal> {
    let search = OwnerSearch::new(cluster, &request.queue);
    let attempt =
        async |member: Arc<Member>, location| attempt(broker, &member, location, request).await;
    let mut may_have_run = false;
    let earlier = loop {
        match search.on_owner(&attempt).await.flatten() {
            Ok(earlier) => break earlier,
            Err(refusal) if refusal.is_uncertain() && !may_have_run => {
                may_have_run = true;
                search.restart();
            }
            // This replica may be joining again.
            Err(Refusal::Storage | Refusal::Unknown | Refusal::Unavailable)
                if may_have_run && search.has_time() => {}
            Err(refusal) if may_have_run && request.store.is_some() && !refusal.is_full() => {
                return Err(Refusal::Unknown);
            }
            Err(refusal) if refusal.is_uncertain() => return Err(Refusal::Unavailable),
            Err(refusal) => return Err(refusal),
        }
        sleep(PAUSE).await;
    };
    // What an earlier try stored was not there before.
    let is_own = |key: &Key| {
        let own = request.store.as_ref().filter(|_| may_have_run);
        own.is_some_and(|(own, _)| own.first_id == key.first_id && own.answer == key.answer)
    };
    Ok(earlier.filter(|key| !is_own(key)))
}

/// `None` if the slot has moved, and nothing was done.
async fn attempt(
    broker: &Broker,
    member: &Member,
    location: Location,
    request: &KeyRequest,
) -> Option<Result<Option<Key>, Refusal>> {
    let Location::There(owner) = location else {
        let mut messages = Vec::new();
        Slicer::default().extend(&mut messages, request.messages.iter().cloned()).await;
        let copy = KeyRequest {
            queue: request.queue.clone(),
            store: request.store.clone(),
            messages,
            ..*request
        };
        return run_here(broker, member, copy).await;
    };
    let refusal = match member.link.call(owner, Call::Key(Cow::Borrowed(request))).await {
        Ok(PeerAnswer { answer: Answer::Key(result), .. }) => return Some(result),
        Ok(PeerAnswer { answer: Answer::Moved, .. }) | Err(Broken::Unheard) => return None,
        Ok(_) => Refusal::Unavailable,
        Err(Broken::Unknown) => Refusal::Unknown,
    };
    member.invalidate_owner(Slot::of(&request.queue), owner);
    Some(Err(refusal))
}

/// `None` if the slot is not here, and nothing was done.
pub async fn run_here(
    broker: &Broker,
    member: &Member,
    request: KeyRequest,
) -> Option<Result<Option<Key>, Refusal>> {
    let _writing = broker.keys.writes.lock(request.id).await;
    let (table, journal) = member
        .keys_of(&request.queue)
        .filter(|(_, journal)| journal.ownership() == Ownership::Serving)?;
    let KeyRequest { queue, id, store, messages, reservation, sender } = request;
    let earlier = table.get(id);
    if let Some(reservation) = reservation.filter(|_| earlier.is_some()) {
        broker.execute_here(&queue, Op::release(reservation).into(), None).await;
    }
    let is_news = |(key, _): &(Key, Duration)| {
        earlier.as_ref().is_none_or(|earlier| {
            earlier.first_id == key.first_id && earlier.answer.is_none() && key.answer.is_some()
        })
    };
    let Some((key, window)) = store.filter(is_news) else { return Some(Ok(earlier)) };
    let key = Key { expires: broker.runtime.clock.now() + window, ..key };
    // A send that has reserved its place, or has begun, must be able to finish.
    if earlier.is_none()
        && reservation.is_none()
        && let Err(refusal) = check_capacity(broker, &key, Some(&journal))
    {
        return Some(Err(refusal));
    }

    let transaction = Transaction::default();
    let mut commits = Vec::new();
    if earlier.is_none() && !messages.is_empty() {
        let op = Op::SendAll(messages, SendMode::Plain, reservation);
        let batch = Batch::within(Some(transaction.clone()), op);
        let mut sent = broker.execute_here(&queue, batch, sender).await;
        if sent.has_moved() {
            return None;
        }
        if let Err(refusal) = sent.result() {
            return Some(Err(refusal));
        }
        commits = sent.replies.take_commits();
    }
    let location = KeyLocation { table: &table, journal: Some(&journal), name: &queue };
    Some(location.store(key, transaction, commits).await.map(|()| earlier))
}
