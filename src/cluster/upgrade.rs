//! Moving a cluster's streams to the current format, once no replica of an older one is left.

use async_nats::Subscriber;
use futures_util::StreamExt;
use tokio::time::timeout;

use super::liveness::{HEARTBEAT, SILENCE};
use super::wire::Heartbeat;
use crate::storage::nats::{Error, FORMAT, Streams};

/// Fails, and changes nothing, while an older replica is alive.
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
    if *format >= FORMAT {
        return Ok(());
    }
    Err(Error::Upgrade(format!(
        "replicas of format {format} are running; stop all of them, and this one will migrate the streams to format {FORMAT}"
    )))
}
