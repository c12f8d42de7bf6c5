//! Moving a cluster's streams to the current format, once no replica of an older one is left.
//!
//! From format 1, all replicas must be stopped first. From format 2 they can be replaced one at a time:
//! until the last is, the new ones store and say only what format 2 has.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use async_nats::Subscriber;
use futures_util::StreamExt;
use tokio::time::{sleep, timeout};

use super::Member;
use super::liveness::{HEARTBEAT, SILENCE};
use super::wire::Heartbeat;
use crate::storage::nats::{Error, FORMAT, ROLLING_FORMAT, Streams};

/// Migrates from a format that cannot roll. It fails, and changes nothing, while such a replica is alive.
pub async fn migrate(streams: &Streams, heartbeats: &mut Subscriber) -> Result<(), Error> {
    let mut listen = async |span| timeout(span, hear_older(heartbeats)).await.map_or(Ok(()), Err);
    // A replica that has been silent for this long has stopped serving.
    listen(SILENCE).await?;
    tracing::info!(from = streams.format(), to = FORMAT, "migrating the cluster's streams");
    streams.migrate().await?;
    // One may have opened the streams just before that.
    listen(2 * HEARTBEAT).await?;
    tracing::info!(format = FORMAT, "migrated the cluster's streams");
    Ok(())
}

async fn hear_older(heartbeats: &mut Subscriber) -> Error {
    while let Some(message) = heartbeats.next().await {
        if let Some(Err(error)) = Heartbeat::decode(&message.payload).as_ref().map(check_format) {
            return error;
        }
    }
    Error::closed()
}

/// An older replica would misread this one's records, so this one stays away.
pub fn check_format(Heartbeat { format, .. }: &Heartbeat) -> Result<(), Error> {
    if *format >= ROLLING_FORMAT {
        return Ok(());
    }
    Err(Error::Upgrade(format!(
        "replicas of format {format} are running; stop all of them, and this one will migrate the streams to format {FORMAT}"
    )))
}

/// Takes the next step of a rolling upgrade. `calm_since` is when an older replica was last known.
pub(super) async fn advance(member: &Member, calm_since: &mut Instant) {
    if member.has_current_format.load(Relaxed) {
        return;
    }
    if member.link.has_peer(|format| format.is_none_or(|format| format < FORMAT)) {
        *calm_since = Instant::now();
    }
    if calm_since.elapsed() >= SILENCE
        && let Err(error) = raise_format(member).await
    {
        tracing::warn!(%error, "cannot migrate the cluster's streams");
        *calm_since = Instant::now();
    }
}

/// Only the highest replica changes the streams' settings, so that no two changes cross.
async fn raise_format(member: &Member) -> Result<(), Error> {
    if member.link.senior().is_none() {
        member.streams.migrate().await?;
    }
    if member.streams.read_format().await? >= FORMAT {
        // An older replica may have opened the streams just before, and must be heard first.
        sleep(2 * HEARTBEAT).await;
        member.has_current_format.store(true, Relaxed);
        tracing::info!(format = FORMAT, "migrated the cluster's streams");
    }
    Ok(())
}
