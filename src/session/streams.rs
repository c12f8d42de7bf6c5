//! A client's requests to streams, and to the queues that read them.

use futures_util::future::join_all;

use super::Session;
use crate::broker::streams::{self, Scan, readers};
use crate::model::access::Right;
use crate::model::stream::{Extent, Status};
use crate::model::{Counts, Kind, Name, Refusal, Time};

/// A place in a stream.
#[derive(Clone, Copy)]
pub enum Target {
    Earliest,
    Latest,
    /// The first message from then on.
    Time(Time),
    Offset(u64),
}

pub fn scan(session: &Session, room: &Name) -> Result<Scan, Refusal> {
    session.check(Right::Receive, Kind::Room, room)?;
    Ok(Scan::new(&session.broker, room))
}

/// A stream's status, with each reader's lag as its own queue counts it.
pub async fn describe(session: &Session, room: &Name) -> Result<Status, Refusal> {
    session.check(Right::Receive, Kind::Room, room)?;
    readers::catch_up(&session.broker, Some(room)).await;
    let status = streams::describe(&session.broker, room).await?;
    Ok(with_windows(session, status).await)
}

/// The first `limit` streams after a name that the client may read.
pub async fn list(
    session: &Session,
    after: &str,
    limit: usize,
) -> Result<Vec<(Name, Status)>, Refusal> {
    readers::catch_up(&session.broker, None).await;
    let mut listed = Vec::new();
    for (room, status) in streams::list(&session.broker).await? {
        if *room > *after
            && listed.len() < limit
            && session.check(Right::Receive, Kind::Room, &room).is_ok()
        {
            listed.push((room, with_windows(session, status).await));
        }
    }
    Ok(listed)
}

/// A stream knows only how far its readers have read, and not what they still hold of that.
async fn with_windows(session: &Session, mut status: Status) -> Status {
    let counts =
        join_all(status.readers.iter().map(|lag| session.broker.counts(&lag.reader))).await;
    for (lag, Counts { depth, leased, delayed, .. }) in status.readers.iter_mut().zip(counts) {
        lag.messages = lag.messages.max((depth + leased + delayed) as u64);
    }
    status
}

/// Deletes the history before `until`, or all of it. Returns how many messages that was, and the
/// readers that have kept the rest from going.
pub async fn delete(
    session: &Session,
    room: &Name,
    until: Option<Time>,
) -> Result<(u64, Vec<Name>), Refusal> {
    session.check(Right::Admin, Kind::Room, room)?;
    let (offset, _) = resolve(session, room, until.map_or(Target::Latest, Target::Time)).await?;
    readers::catch_up(&session.broker, Some(room)).await;
    let Status { extent, readers, .. } = streams::describe(&session.broker, room).await?;
    let count = streams::delete_before(&session.broker, room, offset).await?;
    let holding = readers.into_iter().filter(|lag| extent.next - lag.messages < offset);
    Ok((count, holding.map(|lag| lag.reader).collect()))
}

/// The room that `queue` reads, if it is a reader.
pub fn room_of(session: &Session, queue: &Name) -> Option<Name> {
    session.runtime().access.read().rules().readers.get(queue).map(|source| source.room.clone())
}

/// The offset of `target`, and the offsets that there are. The client's right has been checked.
pub async fn resolve(
    session: &Session,
    room: &Name,
    target: Target,
) -> Result<(u64, Extent), Refusal> {
    let Status { extent, .. } = streams::describe(&session.broker, room).await?;
    let offset = match target {
        Target::Earliest => extent.first,
        Target::Latest => extent.next,
        Target::Time(time) => Scan::new(&session.broker, room).find(time).await?,
        Target::Offset(offset) => offset,
    };
    Ok((offset, extent))
}

/// Returns once the stream of a reader that has been moved keeps what that needs now.
pub async fn report_position(session: &Session, queue: &Name) {
    session.broker.counts(queue).await;
}

pub async fn check_exists(session: &Session, room: &Name) -> Result<(), Refusal> {
    streams::describe(&session.broker, room).await.map(drop)
}
