//! Listing queues by name.

use std::borrow::Cow;
use std::ops::Bound;

use super::Broker;
use crate::cluster::PeerAnswer;
use crate::cluster::wire::{Answer, Call};
use crate::model::access::{Access, Right};
use crate::model::{Counts, Kind, Listed, Listing, Name, Refusal};
use crate::runtime::slices::{SLICE, Slicer};

/// The queues that `listing` asks for, on all replicas.
pub async fn all(broker: &Broker, listing: &Listing) -> Result<Vec<Listed>, Refusal> {
    let mut queues = own(broker, listing).await?;
    if let Some(member) = broker.member()? {
        for answer in member.link.call_all(|| Call::List(Cow::Borrowed(listing))).await {
            if let Ok(PeerAnswer { answer: Answer::Listed(more), .. }) = answer {
                queues.extend(more);
            }
        }
    }
    queues.extend(with_stored_policy(broker, listing));
    queues.sort_by(|a, b| a.0.cmp(&b.0));
    queues.dedup_by(|a, b| a.0 == b.0);
    queues.truncate(listing.limit);
    Ok(queues)
}

/// A queue with a stored policy is listed even if it is not running. It is then empty.
fn with_stored_policy(broker: &Broker, listing: &Listing) -> Vec<Listed> {
    let access = broker.runtime.access.read();
    let stored = access.rules().stored_from(start_of(listing)).map(|(queue, _)| queue);
    let meant = stored.take_while(|queue| queue.starts_with(&listing.prefix));
    let listed = meant.filter_map(|queue| shown(&access, listing, queue, Counts::default()));
    listed.take(listing.limit).collect()
}

fn start_of(Listing { after, prefix, .. }: &Listing) -> Bound<&str> {
    if after < prefix { Bound::Included(prefix) } else { Bound::Excluded(after) }
}

/// `None` if the client has no right on the queue.
fn shown(access: &Access, listing: &Listing, queue: &Name, counts: Counts) -> Option<Listed> {
    let may = |right| access.allows(&listing.who, right, Kind::Queue, queue);
    let has_right = [Right::Receive, Right::Send, Right::Admin].into_iter().any(may);
    has_right.then(|| (queue.clone(), may(Right::Receive).then_some(counts)))
}

/// It reads the names in order, so a page costs only the names that it passes over.
pub(super) async fn own(
    broker: &Broker,
    listing @ Listing { prefix, limit, .. }: &Listing,
) -> Result<Vec<Listed>, Refusal> {
    let mut from = start_of(listing).map(str::to_owned);
    let mut listed = Vec::new();
    let mut slicer = Slicer::default();
    let step = (*limit).clamp(100, SLICE);
    loop {
        let queues = broker.directory.queues_from(from, step).await?;
        slicer.count(step).await;
        let access = broker.runtime.access.read();
        for queue in &queues {
            if listed.len() == *limit || !queue.name.starts_with(prefix) {
                return Ok(listed);
            }
            listed.extend(shown(&access, listing, &queue.name, queue.counts()));
        }
        let Some(last) = queues.last() else { return Ok(listed) };
        from = Bound::Excluded(last.name.to_string());
    }
}
