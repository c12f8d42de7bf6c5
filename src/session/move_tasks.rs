//! A client's requests about moves that run in the background. They need the rights of a move.

use super::Session;
use crate::broker::take::move_tasks;
use crate::model::access::Right;
use crate::model::rules::MoveTask;
use crate::model::{Kind, Move, Name, Refusal, Time};

/// It moves as many messages as are ready now, at most `rate` a second. Returns the task's
/// start time, which is also its id.
pub async fn start(
    session: &Session,
    from: Name,
    to: Option<Name>,
    rate: Option<usize>,
) -> Result<Time, Refusal> {
    to.iter().try_for_each(|to| session.check(Right::Send, Kind::Queue, to))?;
    let most = session.counts(&from).await?.depth;
    move_tasks::start(&session.broker, Move { who: session.who(), from, to, most }, rate).await
}

/// The latest first.
pub fn list(session: &Session, queue: &Name) -> Result<Vec<MoveTask>, Refusal> {
    session.check(Right::Receive, Kind::Queue, queue)?;
    let keys = session.runtime().access.read().rules().keys(queue);
    Ok(keys.sqs.unwrap_or_default().move_tasks)
}

pub async fn cancel(session: &Session, queue: &Name, started: Time) -> Result<(), Refusal> {
    session.check(Right::Receive, Kind::Queue, queue)?;
    move_tasks::cancel(&session.broker, queue, started).await
}
