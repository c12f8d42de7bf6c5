//! The requests that describe the broker, and one queue.

use std::time::Duration;

use serde_json::json;

use super::client::HttpClient;
use super::error::Error;
use super::payload::Payload;
use super::request::ApiRequest;
use crate::model::rules::WhenFull;
use crate::model::{Destination, Name, Op, Outcome};

pub async fn of_broker(client: &HttpClient, request: &ApiRequest<'_>) -> Result<Payload, Error> {
    Ok(Payload::json(&client.session.overview(request.options()?).await?))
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
