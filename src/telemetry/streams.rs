//! Series for each stream and its readers, made at each scrape.

use std::cmp::Reverse;
use std::sync::Arc;

use prometheus::{GaugeVec, IntGaugeVec};

use super::builder::{Builder, OTHER, gauge, opts};
use super::stats::Stats;
use crate::model::Time;

/// Past `max_labels`, the sizes of the smaller streams are summed. Those with readers keep their
/// labels, since the configuration bounds them and alerts need them.
pub(super) fn add_series(
    add: &Builder,
    streams: &[Arc<Stats>],
    max_labels: usize,
    now: Time,
) -> prometheus::Result<()> {
    let of_streams = |name, help| add.gauge_vec(name, "stream", help);
    let of_readers =
        |name, help| add.register(IntGaugeVec::new(opts(name, help), &["stream", "queue"])?);
    let messages = of_streams("stream_messages", "Messages in the stream's history.")?;
    let bytes = of_streams("stream_bytes", "The size of the stream's history, as stored.")?;
    let limit = of_streams("stream_limit_bytes", "The size to which the stream could grow.")?;
    let age = opts("stream_oldest_age_seconds", "How long ago the oldest message was stored.");
    let age = add.register(GaugeVec::new(age, &["stream"])?)?;
    let lag = of_readers("reader_lag_messages", "Messages that the reader has yet to read.")?;
    let lag_bytes = of_readers("reader_lag_bytes", "The history that the reader still needs.")?;

    let mut all = Vec::from_iter(streams.iter().map(|it| (it.name.public(), it.stream_status())));
    all.sort_by_key(|(_, status)| Reverse(status.size));
    for (rank, (name, status)) in all.into_iter().enumerate() {
        let is_labelled = name != OTHER && (rank < max_labels || !status.readers.is_empty());
        let label = if is_labelled { name } else { OTHER };
        messages.with_label_values(&[label]).add(gauge(status.extent.next - status.extent.first));
        bytes.with_label_values(&[label]).add(gauge(status.size));
        if !is_labelled {
            continue;
        }
        limit.with_label_values(&[name]).set(gauge(status.limit));
        age.with_label_values(&[name]).set(now.since(status.oldest.unwrap_or(now)).as_secs_f64());
        for reader in status.readers {
            let labels = [name, &reader.reader];
            lag.with_label_values(&labels).set(gauge(reader.messages));
            lag_bytes.with_label_values(&labels).set(gauge(reader.bytes));
        }
    }
    Ok(())
}
