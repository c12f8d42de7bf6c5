//! Carrying out what other replicas ask of this one. They have already checked their clients' rights.

use std::sync::Arc;

use futures_util::future::LocalBoxFuture;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use super::streams::{self, space};
use super::take::searches;
use super::{Broker, listing, overview};
use crate::actors::queue::{Batch, Executed};
use crate::actors::room::Publication;
use crate::broker::send::key_store;
use crate::broker::take::{moves, tails};
use crate::cluster::wire::{Answer, Call};
use crate::cluster::{Incoming, Member, PeerHandler};
use crate::model::{FrontEnd, Name, Op, ReplicaId};
use crate::storage::nats::ELECTION_TIMEOUT;

impl PeerHandler for Broker {
    fn handle(
        self: Arc<Self>,
        member: Arc<Member>,
        incoming: Incoming,
    ) -> LocalBoxFuture<'static, ()> {
        Box::pin(async move { answer_peer(&self, &member, incoming).await })
    }
}

async fn answer_peer(
    broker: &Broker,
    member: &Arc<Member>,
    Incoming { from, id, call, cancelled }: Incoming,
) {
    let link = &member.link;
    let answer = match call {
        Call::Run { queue, ops, sender } => {
            match execute_if_owner(broker, member, from, &queue, ops.into_owned().into(), sender)
                .await
            {
                Some((executed, _permit)) => {
                    let is_blocked = executed.is_blocked();
                    return link.lend(from, id, executed.replies, executed.rest.len(), is_blocked);
                }
                None => Answer::Moved,
            }
        }
        Call::Wait { queue, fetch } => {
            match broker.wait_if_owner(member, &queue, fetch, cancelled.cancelled()).await {
                Some(replies) => return link.lend(from, id, replies, 0, false),
                None => Answer::Moved,
            }
        }
        Call::Key(request) => {
            let request = request.into_owned();
            let answer = match member.owns(&request.queue).await {
                true => key_store::run_here(broker, member, request).await,
                false => None,
            };
            answer.map_or(Answer::Moved, Answer::Key)
        }
        Call::Publish { room, bodies, envelopes, traces } => {
            let publication = Publication::new(
                bodies.into_owned(),
                envelopes.into_owned(),
                traces.into_owned(),
                &broker.runtime,
            );
            Answer::Reached(broker.publish_for_peer(&room, publication).await)
        }
        Call::CatchUp(revision) => {
            let _ = member.catch_up(revision).await;
            Answer::Done
        }
        Call::List(listing) => {
            Answer::Listed(listing::own(broker, &listing).await.unwrap_or_default())
        }
        Call::Tail(request) => tails::answer_peer(broker, request.into_owned(), None),
        Call::TailWhere(request, condition) => {
            tails::answer_peer(broker, request.into_owned(), Some(&condition))
        }
        Call::Move(request) if member.owns(&request.from).await => {
            Answer::Report(moves::run_here(broker, &request, &cancelled).await)
        }
        Call::Search(search) if member.owns(&search.queue).await => {
            Answer::Findings(searches::run_here(broker, &search, &cancelled).await)
        }
        Call::Move(_) | Call::Search(_) => Answer::Moved,
        Call::Stream(stream, request) => {
            let answering = streams::answer_here(broker, &stream, request);
            let answer = match member.owns(&stream).await {
                true => cancelled.run_until_cancelled(answering).await.flatten(),
                false => None,
            };
            answer.map_or(Answer::Moved, Answer::Stream)
        }
        Call::ListStreams => Answer::Streams(streams::list_here(broker).await),
        Call::Overview(who, options) => match overview::of_process(broker, who, options).await {
            Ok(overview) => Answer::Overview(overview.to_string()),
            Err(_) => Answer::Declined,
        },
        Call::GiveWay(bytes) => Answer::Freed(space::free_here(broker, bytes).await),
        Call::Adopt(slot) => {
            member.invalidate_owner(slot, from);
            let _ = timeout(ELECTION_TIMEOUT, member.locate(slot)).await;
            Answer::Done
        }
        // The link has already noted it, in order with the peer's other notes about rooms.
        Call::Listen(_) => Answer::Done,
    };
    link.answer(from, id, answer);
}

/// `None` if the queue is not on this replica. A request is never forwarded twice.
///
/// A batch of messages comes with a permit, which must be kept until it has been sent.
async fn execute_if_owner(
    broker: &Broker,
    member: &Arc<Member>,
    peer: ReplicaId,
    name: &Name,
    batch: Batch,
    sender: Option<FrontEnd>,
) -> Option<(Executed, Option<OwnedSemaphorePermit>)> {
    (name.is_reply_address() || member.owns(name).await).then_some(())?;
    let permit = match batch
        .ops
        .iter()
        .any(|op| matches!(op, Op::Gather(_, 2..) | Op::Peek(_) | Op::PeekHidden(..)))
    {
        true => member.link.permit_to_lend(peer).await,
        false => None,
    };
    let mut executed = broker.execute_here(name, batch, sender).await;
    executed.replies.confirm().await;
    (!executed.has_moved()).then_some((executed, permit))
}
