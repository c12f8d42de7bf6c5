//! Moving what a single node has stored into the cluster.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::Broker;
use super::send::keyed::lookup;
use crate::broker::send::key_store;
use crate::cluster::wire::KeyRequest;
use crate::model::{DropReason, Entry, Key, Message, Name, Op, Refusal, Run, SendMode, Time};
use crate::runtime::clock::Clock;
use crate::storage;
use crate::storage::{Changes, Journal, Recovered, Request, Value};

/// Some of a queue's messages. Stretches may overlap in time.
enum Stretch {
    Hot(Vec<Entry>),
    Cold(Arc<Run>),
}

impl Stretch {
    fn start(&self) -> Time {
        match self {
            Self::Hot(entries) => entries.first().map_or(Time(0), |first| first.arrived),
            Self::Cold(run) => run.arrivals.first,
        }
    }
}

/// Returns how many messages it moved. A portion leaves `from` only once the cluster has confirmed
/// it, so the import can be stopped and run again. It must run on a worker. `clock` tells the time
/// of `from`.
pub async fn run(
    broker: &Broker,
    from: &dyn Journal,
    stored: Recovered,
    clock: &Clock,
) -> Result<usize, String> {
    let mut histories = stored.items.iter().filter(|item| item.owner.is_stream());
    if let Some(item) = histories.find(|item| !matches!(item.value, Value::Extent(_))) {
        return Err(format!(
            "the stream {:?} has history, which cannot be moved; let its readers finish, and delete it",
            item.owner.public()
        ));
    }
    let rights = async {
        broker.member()?.ok_or(Refusal::Unavailable)?.change_rights(stored.access.clone()).await
    };
    rights.await.map_err(|refusal| format!("cannot move the rights: {refusal}"))?;

    let mut queues = BTreeMap::<Name, Vec<Stretch>>::new();
    let hot = stored.messages.into_iter().map(|(queue, entries)| (queue, Stretch::Hot(entries)));
    for (queue, stretch) in
        hot.chain(stored.runs.into_iter().map(|(queue, run)| (queue, Stretch::Cold(run))))
    {
        queues.entry(queue).or_default().push(stretch);
    }
    let mut moved = 0;
    for (queue, stretches) in queues {
        let moving = move_queue(broker, from, &queue, stretches, clock);
        moved += moving
            .await
            .map_err(|refusal| format!("cannot move the queue {queue:?}: {refusal}"))?;
    }
    for (queue, key) in stored.keys {
        let moving = move_key(broker, queue, key, clock.now());
        moving.await.map_err(|refusal| format!("cannot move an idempotency key: {refusal}"))?;
    }
    Ok(moved)
}

/// Moves the messages in order of arrival, and loads each run only when its turn comes.
async fn move_queue(
    broker: &Broker,
    from: &dyn Journal,
    queue: &Name,
    mut stretches: Vec<Stretch>,
    clock: &Clock,
) -> Result<usize, Refusal> {
    stretches.sort_by_key(|stretch| Reverse(stretch.start()));
    let mut loaded = BTreeMap::new();
    let mut moved = 0;
    while let Some(stretch) = stretches.pop() {
        let entries = match stretch {
            Stretch::Hot(entries) => entries,
            Stretch::Cold(run) => open_run(broker, from, queue, &run).await?,
        };
        loaded.extend(entries.into_iter().map(|entry| (entry.arrived, entry)));
        let later = loaded.split_off(&stretches.last().map_or(Time::NEVER, Stretch::start));
        for portion in
            storage::portions(std::mem::replace(&mut loaded, later).into_values().collect())
        {
            moved += move_portion(broker, from, queue, portion, clock.now()).await?;
        }
    }
    Ok(moved)
}

/// Its entries, paged out.
async fn open_run(
    broker: &Broker,
    from: &dyn Journal,
    queue: &Name,
    run: &Run,
) -> Result<Vec<Entry>, Refusal> {
    let thaw =
        storage::ask(from, |done| Request::Thaw { queue: queue.clone(), runs: vec![run.id], done });
    let mut entries = storage::answer(thaw).await?.concat();
    entries.iter_mut().for_each(|entry| entry.message.page_out());
    broker
        .runtime
        .metrics
        .drop_messages(DropReason::Damaged, run.len().saturating_sub(entries.len()));
    Ok(entries)
}

async fn move_key(broker: &Broker, queue: Name, key: Key, now: Time) -> Result<(), Refusal> {
    let left = key.expires.since(now);
    let Some(cluster) = broker.cluster().filter(|_| !left.is_zero()) else { return Ok(()) };
    let request = lookup(&queue, key.id);
    key_store::run(broker, cluster, &KeyRequest { store: Some((key, left)), ..request })
        .await
        .map(drop)
}

async fn move_portion(
    broker: &Broker,
    from: &dyn Journal,
    queue: &Name,
    entries: Vec<Entry>,
    now: Time,
) -> Result<usize, Refusal> {
    let ids: Vec<_> = entries.iter().map(|entry| entry.arrived).collect();
    let read = storage::ask(from, |done| Request::Read {
        queue: queue.clone(),
        messages: ids.clone(),
        done,
    });
    let bodies = storage::answer(read).await?;
    let intact = entries.into_iter().zip(bodies).filter_map(|(mut entry, body)| {
        entry.message.load(body?);
        Some(aged(&entry, queue, now))
    });
    let messages: Vec<_> = intact.collect();
    let count = messages.len();
    let mut executed =
        broker.execute_one(queue, Op::SendAll(messages, SendMode::Plain, None)).await;
    executed.replies.confirm().await;
    executed.result()?;
    broker.runtime.metrics.drop_messages(DropReason::Damaged, ids.len() - count);

    let changes = Changes { removed: ids, ..Changes::default() };
    storage::answer(storage::ask(from, |done| Request::Write {
        queue: queue.clone(),
        changes,
        done: Some(done),
    }))
    .await?;
    Ok(count)
}

/// The message with its id, what is left of its time to live, and no lease.
fn aged(entry: &Entry, queue: &Name, now: Time) -> Message {
    let mut message = entry.to_message(queue);
    message.set_ttl(message.ttl().map(|ttl| ttl.saturating_sub(now.since(entry.arrived))));
    if message.history().open_lease().is_some() {
        let history = message.history_mut();
        history.interrupt_lease(now);
        history.close_lease();
    }
    message
}
