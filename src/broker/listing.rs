//! Listing queues by name.

use std::borrow::Cow;
use std::ops::Bound;

use super::Broker;
use crate::cluster::PeerAnswer;
use crate::cluster::wire::{Answer, Call};
use crate::model::access::Right;
use crate::model::{Kind, Listed, Listing, Refusal};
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
    queues.sort_unstable_by(|a, b| a.0.cmp(&b.0));
    queues.dedup_by(|a, b| a.0 == b.0);
    queues.truncate(listing.limit);
    Ok(queues)
}

/// It reads the names in order, so a page costs only the names that it passes over.
pub(super) async fn own(
    broker: &Broker,
    Listing { who, after, prefix, limit }: &Listing,
) -> Result<Vec<Listed>, Refusal> {
    let mut from = if after < prefix {
        Bound::Included(prefix.clone())
    } else {
        Bound::Excluded(after.clone())
    };
    let mut listed = Vec::new();
    let mut slicer = Slicer::default();
    let step = (*limit).clamp(100, SLICE);
    loop {
        let queues = broker.directory.queues_from(from, step).await?;
        slicer.count(step).await;
        let access = broker.runtime.access.read();
        for queue in &queues {
            let may = |right| access.allows(who, right, Kind::Queue, &queue.name);
            if listed.len() == *limit || !queue.name.starts_with(prefix) {
                return Ok(listed);
            } else if [Right::Receive, Right::Send, Right::Admin].into_iter().any(may) {
                listed.push((queue.name.clone(), may(Right::Receive).then(|| queue.counts())));
            }
        }
        let Some(last) = queues.last() else { return Ok(listed) };
        from = Bound::Excluded(last.name.to_string());
    }
}
