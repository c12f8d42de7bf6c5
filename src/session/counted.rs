//! Sends that are answered with a number: a queue's length, or how many a publication has reached.

use std::collections::HashMap;

use super::{Session, submit};
use crate::actors::queue::Replies;
use crate::broker::send::{Reach, SendPolicy, add_to_groups};
use crate::model::{Destination, Group, Kind, Name, Outcome, Refusal, SendMode};
use crate::runtime::slices::Slicer;

/// Sends all of `parts` or none, and gives one outcome for each.
pub(super) async fn send(session: &Session, parts: Vec<Group>) -> Replies {
    let count = parts.len();
    try_send(session, parts)
        .await
        .unwrap_or_else(|refusal| vec![Outcome::Refused(refusal); count].into())
}

async fn try_send(session: &Session, parts: Vec<Group>) -> Result<Replies, Refusal> {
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
    let mut replies = submit::all(session, groups, policy, sizes.len()).await?;
    for (to, messages) in answers {
        if let Some(refusal) = session.send_each(to, messages, SendMode::Plain).await.refusal() {
            return Err(refusal.clone());
        }
    }
    replies.count_done(numbers(session, &sizes, &reach).await);
    Ok(replies)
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
            *length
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
