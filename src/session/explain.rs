//! Words that name the queue, the limit or the right behind a refusal.

use super::Session;
use crate::broker::streams;
use crate::model::access::Right;
use crate::model::rules::WhenFull;
use crate::model::stream::Lag;
use crate::model::{Destination, Kind, Message, Refusal};

/// If a send could have reached more queues than this, asking them all would cost too much.
const MOST_ASKED: usize = 128;

/// How much a send has brought.
#[derive(Clone, Copy)]
pub struct Size {
    pub messages: usize,
    pub bytes: usize,
}

impl Size {
    pub fn of(messages: &[Message]) -> Self {
        Self { messages: messages.len(), bytes: messages.iter().map(|it| it.body.len()).sum() }
    }
}

/// Why a whole send was refused.
pub async fn send(session: &Session, to: &Destination, size: Size, refusal: &Refusal) -> String {
    match refusal {
        Refusal::Permission => missing_right(session, Right::Send, to),
        Refusal::TooLarge => too_large(session, to, size).to_string(),
        Refusal::QueueFull if let Some(queue) = full_queue(session, to, size).await => {
            format!("{refusal}: {queue}")
        }
        Refusal::QueueFull if let Some(stream) = full_stream(session, to).await => stream,
        _ => refusal.to_string(),
    }
}

pub fn missing_right(session: &Session, right: Right, on: &Destination) -> String {
    let right = format!("{right:?}").to_lowercase();
    let kind = <&str>::from(on.kind);
    format!(
        "{}: the user {:?} lacks the right {right} on the {kind} {:?}",
        Refusal::Permission,
        session.who().label(),
        &*on.name
    )
}

/// Names the limit that a whole batch could never meet.
pub fn too_large(session: &Session, to: &Destination, Size { messages, bytes }: Size) -> Refusal {
    let limit = session.runtime().access.read().limit_against(to, messages, bytes);
    let limit = limit.unwrap_or_else(|| {
        let or_stream = if session.runtime().has_streams() { ", or a stream's max_disk" } else { "" };
        format!(
            "its {messages} records and {bytes} bytes would never fit --max-memory or --max-disk{or_stream}"
        )
    });
    Refusal::BatchTooLarge(limit.into())
}

/// Refusals cross the cluster without details, so this asks the queues. `None` if all have space by now.
async fn full_queue(session: &Session, to: &Destination, size: Size) -> Option<String> {
    let mut limited = Vec::new();
    {
        let access = session.runtime().access.read();
        let queues = access.possible_targets(to).into_iter().filter(|it| it.kind == Kind::Queue);
        limited.extend(queues.filter_map(|it| Some((access.rules().policy(&it.name)?, it.name))));
    }
    if limited.len() > MOST_ASKED {
        return None;
    }
    let mut suspects = Vec::new();
    for (policy, queue) in limited {
        let counts = session.broker.counts(&queue).await;
        let held = counts.depth + counts.leased + counts.delayed;
        let (key, most, has) = match (policy.max_length, policy.max_bytes) {
            (Some(most), _) if held + size.messages > most => ("max_length", most, held),
            (_, Some(most)) if counts.bytes + size.bytes > most => {
                ("max_bytes", most, counts.bytes)
            }
            _ => continue,
        };
        // One that drops its oldest is at its limit all the time, and seldom refuses. Of the others,
        // each may have got only a part of the send, so the fullest is the likeliest.
        let likelihood = (policy.when_full == WhenFull::Refuse, 1000 * has / most);
        let text = format!("the {key} of the queue {:?} is {most}, and it has {has}", &*queue);
        suspects.push((likelihood, text));
    }
    suspects.into_iter().rev().max_by_key(|(likelihood, _)| *likelihood).map(|(_, text)| text)
}

/// Names the fullest of the streams that could have refused a send, and the reader that it waits for.
async fn full_stream(session: &Session, to: &Destination) -> Option<String> {
    let mut rooms = session.runtime().access.read().possible_targets(to);
    rooms.retain(|room| {
        let retention = session.runtime().access.read().rules().retention(&room.name);
        room.kind == Kind::Room && retention.is_some_and(|it| it.when_full == WhenFull::Refuse)
    });
    let mut suspects = Vec::new();
    for room in rooms.iter().take(MOST_ASKED) {
        let status = streams::describe(&session.broker, &room.name).await.ok()?;
        suspects.extend(status.readers.into_iter().map(|lag| (&*room.name, status.limit, lag)));
    }
    let share = |(_, limit, lag): &(&str, u64, Lag)| {
        1000 * u128::from(lag.bytes) / u128::from(*limit).max(1)
    };
    let (room, limit, Lag { reader, bytes, .. }) = suspects.into_iter().max_by_key(share)?;
    Some(format!(
        "the stream {room:?} is full: it may have {limit} bytes, and its reader {reader:?} still needs {bytes}"
    ))
}
