//! Counting a stream's messages over time.

use std::collections::BTreeMap;

use serde_json::json;

use super::client::HttpClient;
use super::error::Error;
use super::payload::Payload;
use super::request::{ApiRequest, DurationOption, TimeOption, options};
use super::streams::{next_offset, place, scan};
use crate::broker::streams::Collector;
use crate::model::stream::Order;
use crate::model::{Name, Time};
use crate::session::Presence;
use crate::storage::block::Record;

const MAX_BUCKETS: usize = 1000;

/// It goes page by page, as a read does.
pub async fn count(
    client: &HttpClient,
    room: Name,
    request: &ApiRequest<'_>,
) -> Result<Payload, Error> {
    options!(request, step: DurationOption, since: TimeOption, until: TimeOption, offset: u64,
        r#where: String, order: Order);
    let mut scan = scan(client, &room, since, r#where.as_deref())?;
    let step = step
        .and_then(|step| u64::try_from(step.0.as_nanos()).ok())
        .filter(|step| *step >= 1_000_000);
    let step = step
        .ok_or_else(|| Error::bad_request("step: expected a duration from 1ms on, such as 5m"))?;
    place(&mut scan.progress, until, offset, order.unwrap_or_default());
    let buckets = Buckets { step, counts: BTreeMap::new() };
    let counts = scan.search(buckets, || !client.has_hung_up()).await?.counts;
    let buckets = counts
        .iter()
        .map(|(time, count)| json!({ "time": time.display().to_string(), "count": count }));
    Ok(Payload::json(&json!({
        "buckets": Vec::from_iter(buckets),
        "next": next_offset(&scan.progress),
        "end": scan.progress.is_at_end(),
    })))
}

struct Buckets {
    /// In nanoseconds.
    step: u64,
    /// By the start of each.
    counts: BTreeMap<Time, u64>,
}

impl Collector for Buckets {
    fn add(&mut self, _: u64, record: Record<'_>) {
        *self.counts.entry(Time(record.id.time.0 / self.step * self.step)).or_default() += 1;
    }

    fn is_full(&self) -> bool {
        self.counts.len() >= MAX_BUCKETS
    }

    fn appetite(&self) -> usize {
        usize::MAX
    }
}
