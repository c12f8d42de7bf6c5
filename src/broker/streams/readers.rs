//! Starting the readers that the rules name, and what a sink without a window needs of its reader.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use crate::actors::queue::{Advance, Locate, MoveBookmark, Place, QueueActor};
use crate::actors::stream::Refresh;
use crate::actors::{Handle, Purpose};
use crate::broker::Broker;
use crate::model::{Name, Op, Refusal};
use crate::storage;

/// How long a start or a reload waits for the readers, if the cluster does not answer.
const STARTING_TIMEOUT: Duration = Duration::from_secs(5);

/// How often all readers are started again, where they may have moved or found no space.
const KEEPING_PERIOD: Duration = Duration::from_secs(2);

/// Returns once the streams here have the rules that are in force, and each reader has its position.
pub async fn adopt_rules(broker: &Arc<Broker>) {
    for stream in broker.directory.streams().await {
        let _ = stream.ask(Refresh).await;
    }
    // A queue starts on the thread that first asks for it, which must be a worker.
    let own = Arc::clone(broker);
    let starting = broker.runtime.workers.run(async move || catch_up(&own, None).await);
    let _ = timeout(STARTING_TIMEOUT, starting).await;
}

/// Keeps the [standing](crate::model::rules::Rules::standing) queues running.
pub(super) async fn keep_running(broker: Arc<Broker>) {
    let mut reloads = broker.runtime.watch_reloads();
    loop {
        let names = Vec::from_iter(broker.runtime.access.read().rules().standing().cloned());
        let mut is_settled = names.is_empty() || broker.cluster().is_none();
        for name in &names {
            is_settled &= broker.directory.queue(name, Purpose::Look).await.is_ok();
        }
        if is_settled {
            let _ = reloads.changed().await;
        } else {
            join_all(names.iter().map(|name| broker.counts(name))).await;
            sleep(KEEPING_PERIOD).await;
        }
    }
}

/// Has the readers of `room`, or of every room, tell their streams where they are.
pub async fn catch_up(broker: &Broker, room: Option<&Name>) {
    let names = {
        let access = broker.runtime.access.read();
        let readers = access.rules().readers.iter();
        let meant = readers.filter(|(_, source)| room.is_none_or(|room| *room == source.room));
        Vec::from_iter(meant.map(|(name, _)| name.clone()))
    };
    join_all(names.iter().map(|name| broker.execute_one(name, Op::Count))).await;
}

/// Where a reader in this process is. `None` until it has a position.
pub async fn locate(broker: &Broker, reader: &Name) -> Option<Place> {
    queue_of(broker, reader).await.ok()?.ask(Locate).await.ok()?
}

/// Stores that a reader in this process has got from one place to another, and that it has `claimed`
/// the messages up to an offset. Returns false if it has been moved by somebody else since.
pub async fn move_on(
    broker: &Broker,
    reader: &Name,
    from: Place,
    advance: Advance,
    claimed: Option<u64>,
) -> Result<bool, Refusal> {
    let asking =
        queue_of(broker, reader).await?.ask(|done| MoveBookmark(from, advance, claimed, done));
    match asking.await? {
        Some(receipt) => storage::answer(receipt).await.map(|()| true),
        None => Ok(false),
    }
}

/// Counts messages that a sink has delivered for a reader in this process.
pub async fn count_delivered(broker: &Broker, reader: &Name, count: u64) {
    if let Ok(queue) = queue_of(broker, reader).await {
        queue.stats().received.add(count);
        queue.stats().delivered.add(count);
    }
}

async fn queue_of(broker: &Broker, reader: &Name) -> Result<Handle<QueueActor>, Refusal> {
    broker.directory.queue(reader, Purpose::Look).await
}
