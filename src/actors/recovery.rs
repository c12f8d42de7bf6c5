//! Bringing back what a journal holds.

use std::collections::HashMap;

use super::core::Core;
use super::queue::{QueueActor, Restore};
use super::registry::{Purpose, resolve};
use super::workers::Workers;
use crate::model::{Entry, Name};

/// Starts each queue on the next worker, and returns once all have their messages. False if a queue
/// has stopped being this replica's meanwhile.
pub async fn restore_queues(
    core: &std::sync::Arc<Core>,
    workers: &Workers,
    messages: Vec<(Name, Vec<Entry>)>,
) -> bool {
    let mut queues: HashMap<Name, Vec<Vec<Entry>>> = HashMap::new();
    for (name, run) in messages {
        queues.entry(name).or_default().push(run);
    }
    let mut shares: Vec<Vec<_>> = (0..workers.count()).map(|_| Vec::new()).collect();
    for (turn, queue) in queues.into_iter().enumerate() {
        shares[turn % workers.count()].push(queue);
    }
    let restoring = shares.into_iter().map(|share| {
        let core = std::sync::Arc::clone(core);
        workers.run(async move || {
            for (name, runs) in share {
                let queue = resolve::<QueueActor>(&core, &name, Purpose::Restore).await.ok()?;
                // One run at a time, so that the thread keeps answering probes.
                for run in runs {
                    queue.ask(|done| Restore(run, done)).await.ok()?;
                }
            }
            Some(())
        })
    });
    futures_util::future::join_all(restoring).await.into_iter().all(|done| done == Some(Some(())))
}
