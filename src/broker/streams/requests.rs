//! Taking a request to a stream, on this replica or on its owner.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::actors::stream::{Delete, Fetch, Fetched, Refresh, ReportDamage, StreamActor, Watch};
use crate::actors::{ABSENT, Handle, Purpose};
use crate::broker::Broker;
use crate::broker::remote::owner::OwnerSearch;
use crate::cluster::wire::{Answer, Call};
use crate::cluster::{Broken, Location, Member, PeerAnswer};
use crate::model::stream::{Read, Status, StreamAnswer, StreamRequest, Stretch};
use crate::model::{Name, Refusal};
use crate::storage::nats::ELECTION_TIMEOUT;
use crate::storage::{self, block};

pub async fn describe(broker: &Broker, room: &Name) -> Result<Status, Refusal> {
    match ask(broker, &room.to_stream(), StreamRequest::Describe, ELECTION_TIMEOUT).await? {
        StreamAnswer::Status(status) => Ok(status),
        _ => Err(Refusal::Unavailable),
    }
}

/// Returns how many messages it has deleted. It leaves those that a reader still needs.
pub async fn delete_before(broker: &Broker, room: &Name, offset: u64) -> Result<u64, Refusal> {
    match ask(broker, &room.to_stream(), StreamRequest::Delete(offset), ELECTION_TIMEOUT).await? {
        StreamAnswer::Deleted(count) => Ok(count),
        _ => Err(Refusal::Unavailable),
    }
}

/// The rooms that have a stream, on all replicas and in order of name. Those that the rules name exactly
/// are among them even before their first message.
pub async fn list(broker: &Broker) -> Result<Vec<(Name, Status)>, Refusal> {
    let mut streams = list_here(broker).await;
    streams.extend(list_elsewhere(broker).await?);
    let access = broker.runtime.access.read();
    let named = access.rules().streams.iter().filter(|(glob, _)| !glob.has_star());
    let named = named.filter_map(|(glob, _)| glob.prefix().parse().ok());
    streams.extend(named.map(|room| (room, Status::default())));
    streams.sort_by(|a, b| a.0.cmp(&b.0));
    streams.dedup_by(|a, b| a.0 == b.0);
    Ok(streams)
}

pub(super) async fn list_elsewhere(broker: &Broker) -> Result<Vec<(Name, Status)>, Refusal> {
    let mut streams = Vec::new();
    if let Some(member) = broker.member()?.filter(|member| member.is_upgraded()) {
        for answer in member.link.call_all(|| Call::ListStreams).await {
            if let Ok(PeerAnswer { answer: Answer::Streams(more), .. }) = answer {
                streams.extend(more);
            }
        }
    }
    Ok(streams)
}

pub async fn list_here(broker: &Broker) -> Vec<(Name, Status)> {
    let streams = broker.directory.streams().await;
    let listed = streams.iter().filter_map(|stream| {
        Some((stream.name().unmarked().parse().ok()?, stream.stats().stream_status()))
    });
    listed.collect()
}

/// `timeout` bounds the search for the stream's owner. Dropping the future ends a watch.
pub(super) async fn ask(
    broker: &Broker,
    stream: &Name,
    request: StreamRequest,
    timeout: Duration,
) -> Result<StreamAnswer, Refusal> {
    let Some(cluster) = broker.cluster() else {
        return answer_here(broker, stream, request).await.unwrap_or(Err(Refusal::Unavailable));
    };
    let search = OwnerSearch::new(cluster, stream);
    search.deadline.set(Instant::now() + timeout);
    let attempt = async |member: Arc<Member>, location| {
        let Location::There(owner) = location else {
            return answer_here(broker, stream, request.clone()).await;
        };
        let call = Call::Stream(stream.clone(), request.clone());
        match member.link.call_until(owner, call, std::future::pending::<()>()).await {
            Ok(PeerAnswer { answer: Answer::Stream(answer), .. }) => Some(answer),
            // The caller asks again, and so learns what the next owner has.
            _ if matches!(request, StreamRequest::Watch(_)) => Some(Ok(StreamAnswer::Changed)),
            Err(Broken::Unknown) if matches!(request, StreamRequest::Delete(_)) => {
                Some(Err(Refusal::Unknown))
            }
            _ => None,
        }
    };
    Box::pin(search.on_owner(attempt)).await?
}

/// `None` if the stream has moved to another replica.
pub async fn answer_here(
    broker: &Broker,
    name: &Name,
    request: StreamRequest,
) -> Option<Result<StreamAnswer, Refusal>> {
    let is_configured = broker.runtime.access.read().rules().retention(name.unmarked()).is_some();
    let purpose = if is_configured { Purpose::Receive } else { Purpose::Look };
    let answering = async {
        let stream = broker.directory.stream(name, purpose).await;
        let stream = stream.map_err(|why| if why == ABSENT { Refusal::NoStream } else { why })?;
        Ok(match request {
            StreamRequest::Read(read) => StreamAnswer::Stretch(read_blocks(&stream, read).await?),
            StreamRequest::Watch(extent) => {
                let _ = stream.ask(|done| Watch(extent, done)).await;
                StreamAnswer::Changed
            }
            StreamRequest::Describe => {
                stream.ask(Refresh).await??;
                StreamAnswer::Status(stream.stats().stream_status())
            }
            StreamRequest::Delete(offset) => {
                let (count, stored) = stream.ask(|done| Delete(offset, done)).await??;
                storage::answer(stored).await?;
                StreamAnswer::Deleted(count)
            }
        })
    };
    Some(answering.await).filter(|answer| *answer != Err(Refusal::Unavailable))
}

async fn read_blocks(stream: &Handle<StreamActor>, mut read: Read) -> Result<Stretch, Refusal> {
    'again: loop {
        let (mut stretch, blobs) = match stream.ask(|done| Fetch(read.clone(), done)).await?? {
            Fetched::Blocks(stretch, None) => return Ok(stretch),
            Fetched::Blocks(stretch, Some(blobs)) => (stretch, blobs),
            Fetched::NotYet(stored) => {
                let _ = stored.await;
                read.awaits_appends = false;
                continue;
            }
        };
        // A journal that has closed has been handed over.
        let blobs = blobs.await.map_err(|_| Refusal::Unavailable)??;
        let lacking = stretch.blocks.iter_mut().filter(|it| it.1.is_none() && !it.0.is_lost());
        for ((block, bytes), blob) in lacking.zip(blobs) {
            *bytes = blob.filter(|blob| block::is_intact(blob, block));
            if bytes.is_none() && !stream.ask(|done| ReportDamage(*block, done)).await? {
                continue 'again;
            }
        }
        return Ok(stretch);
    }
}
