//! Sends that are answered with a number: a queue's length, or how many a publication has reached.

use std::collections::HashMap;

use super::explain::Size;
use super::{Session, submit};
use crate::actors::queue::Replies;
use crate::broker::send::{Reach, SendPolicy, add_to_groups};
use crate::model::{
    Destination, DropReason, Group, Kind, Message, Name, Outcome, Refusal, SendMode,
};
use crate::runtime::slices::Slicer;

/// Sends all of `parts` or none, and gives one outcome for each.
pub(super) async fn send(session: &Session, parts: Vec<Group>) -> Replies {
    let count = parts.len();
    try_send(session, parts)
        .await
        .unwrap_or_else(|refusal| vec![Outcome::Refused(refusal); count].into())
}

async fn try_send(session: &Session, mut parts: Vec<Group>) -> Result<Replies, Refusal> {
    let oversized =
        if session.drops_oversized { remove_oversized(session, &mut parts)? } else { 0 };
    let sizes = Vec::from_iter(parts.iter().map(|(to, messages)| (to.clone(), messages.len())));
    let mut groups = Vec::new();
    let mut slicer = Slicer::default();
    for (to, messages) in parts {
        slicer.count(messages.len()).await;
        messages.into_iter().for_each(|message| add_to_groups(&mut groups, to.clone(), message));
    }
    groups.iter().try_for_each(|(to, _)| session.check_send(to))?;
    let answers = Vec::from_iter(groups.extract_if(.., |(to, _)| to.is_reply_address()));

    let reach = Reach::default();
    let policy = SendPolicy { reach: Some(&reach), ..session.send_policy(SendMode::Counted) };
    let batches =
        Vec::from_iter(groups.iter().map(|(to, messages)| (to.clone(), Size::of(messages))));
    let sent = submit::all(session, groups, policy, sizes.len()).await;
    let mut replies = sent.map_err(|refusal| with_limit(session, &batches, refusal))?;
    if oversized > 0 {
        let metrics = &session.runtime().metrics;
        let reason = (&Refusal::TooLarge).into();
        metrics.refusal_log.write(
            session.front_end(),
            session.peer(),
            reason,
            "dropped a value that is too large",
        );
        metrics.discard(session.front_end(), DropReason::TooLarge, oversized);
    }
    for (to, messages) in answers {
        if let Some(refusal) = session.send_each(to, messages, SendMode::Plain).await.refusal() {
            return Err(refusal.clone());
        }
    }
    replies.count_done(numbers(session, &sizes, &reach).await);
    Ok(replies)
}

/// Returns how many there were.
fn remove_oversized(session: &Session, parts: &mut [Group]) -> Result<usize, Refusal> {
    let mut removed = 0;
    for (to, messages) in parts {
        session.check_send(to)?;
        let access = session.runtime().access.read();
        let is_oversized = |message: &mut Message| {
            message.body.len() > session.runtime().limits.max_message
                || access.is_too_large(to, message)
        };
        removed += messages.extract_if(.., is_oversized).count();
    }
    Ok(removed)
}

/// Names the limit, if a queue could never take so many messages at once.
fn with_limit(session: &Session, batches: &[(Destination, Size)], refusal: Refusal) -> Refusal {
    let access = session.runtime().access.read();
    let mut several =
        batches.iter().filter(|(_, size)| refusal == Refusal::TooLarge && size.messages > 1);
    let limit = several.find_map(|(to, size)| access.limit_against(to, size.messages, size.bytes));
    limit.map_or(refusal.clone(), |limit| Refusal::BatchTooLarge(limit.into()))
}

/// The answer to each part of a send that has gone in.
async fn numbers(session: &Session, sizes: &[(Destination, usize)], reach: &Reach) -> Vec<usize> {
    let mut lengths = HashMap::<&Name, usize>::new();
    for (to, size) in sizes.iter().filter(|(to, _)| to.kind == Kind::Queue) {
        *lengths.entry(&to.name).or_default() += size;
    }
    for (queue, length) in &mut lengths {
        *length = session.broker.counts(queue).await.depth.saturating_sub(*length);
    }
    let number = |(to, size): &(Destination, usize)| match lengths.get_mut(&to.name) {
        Some(length) if to.kind == Kind::Queue => {
            *length += size;
            // Clients take 0 for a failure, and all of the part may have been dropped.
            (*length).max(1)
        }
        // A script has taken the message elsewhere.
        _ => reach.lock().get(to).copied().unwrap_or(1),
    };
    sizes.iter().map(number).collect()
}

/// Turns the confirmations of single sends into the lengths that their queue had after each.
pub(super) async fn add_lengths(session: &Session, queue: &Name, replies: &mut Replies) {
    let sent = replies.outcomes().iter().filter(|&outcome| *outcome == Outcome::Done).count();
    if sent > 0 {
        replies.count_done(session.broker.counts(queue).await.depth.saturating_sub(sent) + 1..);
    }
}
