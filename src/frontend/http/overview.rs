//! The requests that describe the broker, and one queue.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use prometheus::IntCounter;
use serde_json::{Value, json};

use super::client::HttpClient;
use super::error::Error;
use super::payload::Payload;
use super::queues::shown_counts;
use crate::model::access::{Principal, Right};
use crate::model::rules::WhenFull;
use crate::model::{Destination, Kind, Name, Op, Outcome, Refusal};
use crate::runtime::Runtime;
use crate::telemetry::Snapshot;

const DEEPEST: usize = 10;

pub async fn of_broker(client: &HttpClient) -> Result<Payload, Error> {
    let snapshot = client.session.snapshot().await?;
    let who = client.session.who();
    let runtime = Arc::clone(&client.runtime);
    // It goes through every queue.
    let overview = tokio::task::spawn_blocking(move || overview(&runtime, &snapshot, &who));
    let mut overview = overview.await.map_err(|_| Refusal::Draining)?;
    overview["storage"] = match (client.session.is_in_cluster(), client.session.is_durable()) {
        (true, _) => "cluster",
        (_, true) => "disk",
        _ => "memory",
    }
    .into();
    Ok(Payload::json(&overview))
}

pub async fn of_queue(client: &HttpClient, name: Name) -> Result<Payload, Error> {
    let age = match client.session.run_one(&name, Op::Arrivals).await?.outcomes() {
        [Outcome::Arrivals(arrivals)] => arrivals.now.since(arrivals.oldest),
        _ => Duration::ZERO,
    };
    let access = client.runtime.access.read();
    let policy = access.rules().policy(&name).map(|policy| {
        json!({
            "match": access.rules().file_match(&name).map_or(name.to_string(), ToString::to_string),
            "paused": policy.is_paused,
            "max_length": policy.max_length,
            "max_bytes": policy.max_bytes,
            "when_full": if policy.when_full == WhenFull::Refuse { "refuse" } else { "drop-oldest" },
            "ttl_seconds": policy.ttl.map(|ttl| ttl.as_secs_f64()),
            "max_attempts": policy.max_attempts,
            "dead_letter": policy.dead_letter,
            "retry_delay_seconds": policy.backoff.map(|backoff| backoff.first.as_secs_f64()),
            "retry_max_delay_seconds": policy.backoff.map(|backoff| backoff.longest.as_secs_f64()),
        })
    });
    let targets = access.possible_targets(&Destination::queue(name));
    let targets = Vec::from_iter(targets.iter().map(Destination::to_string));
    Ok(Payload::json(
        &json!({ "oldest_age_seconds": age.as_secs_f64(), "policy": policy, "delivers_to": targets }),
    ))
}

/// The figures of this process. It names only the queues that `who` may receive from.
fn overview(runtime: &Runtime, snapshot: &Snapshot, who: &Principal) -> Value {
    let Runtime { metrics, memory, .. } = runtime;
    let may = |right, queue: &Name| runtime.access.read().allows(who, right, Kind::Queue, queue);
    let may_see = |queue: &Name| may(Right::Receive, queue);
    let mut sinks = metrics.sinks.statuses(|queue| may(Right::Admin, queue));
    sinks.retain(|sink| sink.queue.parse().is_ok_and(|queue| may_see(&queue)));
    let seen = snapshot.queues.iter().filter(|queue| may_see(&queue.name));
    let mut queues = Vec::from_iter(seen.map(|queue| (&queue.name, queue.counts())));
    let depth: usize = queues.iter().map(|(_, counts)| counts.depth).sum();
    queues.sort_unstable_by_key(|&(name, counts)| (Reverse(counts.depth), name));
    let deepest = queues.iter().take(DEEPEST).map(|&(name, counts)| shown_counts(name, counts));
    let dropped = metrics.dropped.iter().map(|(reason, count)| (<&str>::from(reason), count.get()));
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "user": who.label(),
        "uptime_seconds": runtime.clock.uptime().as_secs_f64(),
        "unready": runtime.readiness.reasons(),
        "capacity": metrics.capacities.measure(memory.used() as u64, memory.limit() as u64, snapshot),
        "connections": metrics.client_counts(),
        "received": metrics.received.values().map(IntCounter::get).sum::<u64>(),
        "delivered": metrics.delivered.values().map(IntCounter::get).sum::<u64>(),
        "dead_lettered": metrics.dead_lettered.get(),
        "dropped": BTreeMap::from_iter(dropped),
        "refused": metrics.refusal_counts(),
        "sinks": sinks,
        "queues": queues.len(),
        "depth": depth,
        "deepest": Vec::from_iter(deepest),
    })
}
