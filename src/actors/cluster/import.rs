//! Moving what a single node has stored into the cluster.

use std::sync::Arc;
use std::time::Duration;

use crate::actors::core::Core;
use crate::actors::session::Session;
use crate::model::{DropReason, Entry, Message, Name, Op, Refusal, SendMode, Time};
use crate::storage::{self, Changes, Journal, Recovered, Request};

/// Each portion leaves `from` only once the cluster has confirmed it, so that this can be stopped
/// and run again. Returns how many messages it has moved. It must run on a worker.
pub async fn import(
    core: Arc<Core>,
    from: &dyn Journal,
    mut stored: Recovered,
) -> Result<usize, String> {
    let rights = async {
        core.cluster()
            .ok_or(Refusal::Unavailable)?
            .member()?
            .change_rights(stored.access.clone())
            .await
    };
    rights.await.map_err(|refusal| format!("cannot move the rights: {refusal}"))?;

    stored.messages.sort_by_key(|(_, run)| run.first().map(|entry| entry.arrived));
    let mut moved = 0;
    for (queue, run) in stored.messages {
        for portion in storage::portions(run) {
            let moving = move_portion(&core, from, &queue, portion);
            moved += moving
                .await
                .map_err(|refusal| format!("cannot move the queue {queue:?}: {refusal}"))?;
        }
    }
    Ok(moved)
}

async fn move_portion(
    core: &Arc<Core>,
    from: &dyn Journal,
    queue: &Name,
    entries: Vec<Entry>,
) -> Result<usize, Refusal> {
    let ids: Vec<_> = entries.iter().map(|entry| entry.arrived).collect();
    let read = storage::ask(from, |done| Request::Read {
        queue: queue.clone(),
        messages: ids.clone(),
        done,
    });
    let (bodies, now) = (storage::answer(read).await?, core.clock.now());
    let intact = entries.into_iter().zip(bodies).filter_map(|(mut entry, body)| {
        entry.message.set_body(body?);
        Some(aged(entry, now))
    });
    let messages: Vec<_> = intact.collect();
    let count = messages.len();
    let ops = [Op::SendAll(messages, SendMode::Plain, None)].into();
    Session::internal(core).execute(queue, ops, None).await.result()?;
    core.metrics.drop_messages(DropReason::Damaged, ids.len() - count);

    let changes = Changes { removed: ids, ..Changes::default() };
    storage::answer(storage::ask(from, |done| Request::Write {
        queue: queue.clone(),
        changes,
        done: Some(done),
    }))
    .await?;
    Ok(count)
}

/// The message with what is left of its time to live.
fn aged(Entry { arrived, mut message }: Entry, now: Time) -> Message {
    let left = |ttl: Duration| ttl.saturating_sub(now.since(arrived));
    message.set_ttl(message.ttl().map(left));
    message
}
