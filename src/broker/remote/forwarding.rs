//! Reaching a queue in a cluster, where another replica may own it and the owner may change.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::mem::take;
use std::sync::Arc;

use tokio::time::Instant;

use super::owner::{OwnerSearch, PAUSE};
use crate::actors::queue::{Batch, Executed, Halt, Replies};
use crate::broker::Broker;
use crate::cluster::wire::{Answer, Call};
use crate::cluster::{Broken, Cluster, Location, Member, PeerAnswer};
use crate::model::{FrontEnd, Name, Op, Refusal, ReplyKey};

pub async fn execute(
    broker: &Broker,
    cluster: &Cluster,
    name: &Name,
    mut batch: Batch,
    sender: Option<FrontEnd>,
) -> Executed {
    if name.is_reply_address() {
        return forward_replies(broker, cluster, name, batch, sender).await;
    }
    let search = OwnerSearch::new(cluster, name);
    // A handover waits for the messages that consumers hold, so one that has some must not wait for it.
    let is_optional = matches!(batch.ops.front(), Some(Op::GatherMore(..)));
    if is_optional {
        search.deadline.set(Instant::now() + 5 * PAUSE);
    }
    let attempt = async |member: Arc<Member>, location| {
        let Location::There(owner) = location else {
            let executed = broker.execute_here(name, take(&mut batch), sender).await;
            if !executed.has_moved() {
                return Some(executed);
            }
            batch.ops = executed.rest;
            return None;
        };
        let began = Instant::now();
        match member.link.call(owner, call_to_run(name, &batch, sender)).await {
            Ok(answer) if answer.answer != Answer::Moved => {
                return Some(executed_by_peer(broker, name, take(&mut batch.ops), answer));
            }
            // Time on a slow link does not count.
            Ok(_) if !is_optional => search.deadline.update(|end| end + began.elapsed()),
            Err(Broken::Unknown) if !batch.ops.iter().all(Op::is_repeatable) => {
                return Some(Executed::without_queue(take(&mut batch.ops), &Refusal::Unknown));
            }
            _ => {}
        }
        None
    };
    let executed = search.on_owner(attempt).await;
    executed.unwrap_or_else(|refusal| Executed::without_queue(batch.ops, &refusal))
}

/// Takes replies to the replica where the question was asked. If that has gone, they are late.
async fn forward_replies(
    broker: &Broker,
    cluster: &Cluster,
    address: &Name,
    batch: Batch,
    sender: Option<FrontEnd>,
) -> Executed {
    let Ok(member) = cluster.member() else {
        return Executed::without_queue(batch.ops, &Refusal::Unavailable);
    };
    let asker = ReplyKey::of(address).and_then(|key| key.replica);
    if let Some(asker) = asker.filter(|&asker| asker != member.link.me)
        && let Ok(answer) = member.link.call(asker, call_to_run(address, &batch, sender)).await
    {
        return executed_by_peer(broker, address, batch.ops, answer);
    }
    broker.execute_here(address, batch, sender).await
}

/// Turns another replica's answer to `ops` into what a queue here would have returned.
pub fn executed_by_peer(
    broker: &Broker,
    name: &Name,
    mut ops: VecDeque<Op>,
    PeerAnswer { answer, loan }: PeerAnswer,
) -> Executed {
    let Answer::Ran { outcomes, left, blocked } = answer else {
        return Executed::without_queue(ops, &Refusal::Unavailable);
    };
    ops.drain(..ops.len().saturating_sub(left));
    let outcomes = outcomes.into_owned();
    let replies = match loan {
        Some(loan) => Replies::borrowed(outcomes, name.clone(), Box::new(loan), &broker.runtime),
        None => outcomes.into(),
    };
    Executed { replies, rest: ops, halt: blocked.then_some(Halt::Blocked), received: 0 }
}

fn call_to_run<'a>(name: &Name, batch: &'a Batch, sender: Option<FrontEnd>) -> Call<'a> {
    Call::Run { queue: name.clone(), ops: Cow::Borrowed(&batch.ops), sender }
}
