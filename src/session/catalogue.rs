//! Which queues exist, for clients that think of a queue as made and deleted. One exists if it has a
//! stored policy or messages, or if the file names it.

use std::collections::BTreeSet;

use super::Session;
use crate::model::access::Right;
use crate::model::{Counts, Kind, Name, Refusal};

fn has_any_right(session: &Session, queue: &Name) -> bool {
    let rights = [Right::Send, Right::Receive, Right::Admin];
    rights.into_iter().any(|right| session.check(right, Kind::Queue, queue).is_ok())
}

fn has_messages(counts: Counts) -> bool {
    counts.depth + counts.leased + counts.delayed > 0
}

/// It needs some right on the queue.
pub async fn exists(session: &Session, queue: &Name) -> Result<bool, Refusal> {
    if !has_any_right(session, queue) {
        return Err(Refusal::Permission);
    } else if session.runtime().access.read().rules().declares(queue) {
        return Ok(true);
    }
    session.broker.try_counts(queue).await.map(has_messages)
}

/// The first `limit` of those that the client has some right on, and that are `wanted`, by name.
pub async fn list(
    session: &Session,
    after: &str,
    prefix: &str,
    limit: usize,
    wanted: impl Fn(&Name) -> bool,
) -> Result<Vec<Name>, Refusal> {
    const PAGE: usize = 1000;
    let mut found = BTreeSet::new();
    let mut from = Some(after.to_owned());
    while let Some(after) = from.filter(|_| found.len() < limit) {
        let page = session.list_queues(after, prefix.to_owned(), PAGE).await?;
        from = page.get(PAGE - 1).map(|(last, _)| last.to_string());
        for (queue, counts) in page.into_iter().filter(|(queue, _)| wanted(queue)) {
            if counts.is_some_and(has_messages) || exists(session, &queue).await? {
                found.insert(queue);
            }
        }
    }
    let named = {
        let access = session.runtime().access.read();
        let meant =
            access.rules().named_queues().filter(|it| *it > after && it.starts_with(prefix));
        Vec::from_iter(meant.filter_map(|queue| queue.parse().ok()))
    };
    found.extend(named.into_iter().filter(|queue| has_any_right(session, queue) && wanted(queue)));
    Ok(found.into_iter().take(limit).collect())
}
