//! What the console shows of a broker. The `http` and the `ops` listener both serve it.

mod report;

use std::sync::Arc;

use serde_json::Value;

use self::report::Report;
pub use self::report::queue_row;
use super::Broker;
use crate::cluster::PeerAnswer;
use crate::cluster::wire::{Answer, Call};
use crate::model::access::Principal;
use crate::model::{OverviewOptions, Refusal};
use crate::telemetry::history;

/// It names only what `who` has a right on. Without a `who` it names everything, and quotes no message.
pub async fn gather(
    broker: &Broker,
    who: Option<Principal>,
    options: OverviewOptions,
) -> Result<Value, Refusal> {
    let mut overview = of_process(broker, who.clone(), options.clone()).await?;
    // A replica that has lost the others must still be able to say so.
    if let Ok(Some(member)) = broker.member()
        && options.replicas
        && member.is_upgraded()
    {
        let answers = member.link.call_all(|| Call::Overview(who.clone(), options.clone())).await;
        let read = |answer| match answer {
            Ok(PeerAnswer { answer: Answer::Overview(json), .. }) => {
                json.parse().unwrap_or_default()
            }
            _ => Value::Null,
        };
        overview["replicas"] = answers.into_iter().map(read).collect();
    }
    Ok(overview)
}

pub(super) async fn of_process(
    broker: &Broker,
    who: Option<Principal>,
    options: OverviewOptions,
) -> Result<Value, Refusal> {
    let snapshot = broker.directory.snapshot().await.ok_or(Refusal::Draining)?;
    let runtime = Arc::clone(&broker.runtime);
    let storage = match (broker.cluster(), broker.is_durable()) {
        (Some(_), _) => "cluster",
        (_, true) => "disk",
        _ => "memory",
    };
    // The report goes through every queue, which would hold up a worker.
    let write = move || Report { runtime: &runtime, snapshot, who, options }.to_json(storage);
    tokio::task::spawn_blocking(write).await.map_err(|_| Refusal::Draining)
}

/// Runs for as long as the broker does.
pub async fn record_history(broker: Arc<Broker>) {
    let runtime = &broker.runtime;
    while let Some(snapshot) = broker.directory.snapshot().await {
        let now = runtime.clock.now();
        runtime.metrics.record(now, runtime.capacity(&snapshot), &snapshot);
        drop(snapshot);
        tokio::time::sleep(history::until_next_sample(now)).await;
    }
}
