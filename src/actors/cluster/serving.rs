//! Carrying out what other replicas ask of this one. They have checked the client's rights.

use std::sync::Arc;

use super::Member;
use super::link::Incoming;
use crate::actors::queue::{Batch, Executed};
use crate::actors::room::Publication;
use crate::actors::session::Session;
use crate::protocol::peer::{Answer, Call};

impl Member {
    pub(super) fn carry_out(self: &Arc<Self>, incoming: Incoming) {
        let (member, running) = (Arc::clone(self), self.serving.token());
        // The workers must not come to own a request to this member's NATS connection.
        let thread = if matches!(incoming.call, Call::CatchUp(_)) {
            &self.thread
        } else {
            self.workers.next()
        };
        thread.spawn_fn(move || {
            actix::spawn(async move {
                member.answer(incoming).await;
                drop(running);
            });
        });
    }

    async fn answer(&self, Incoming { from, id, call, cancelled }: Incoming) {
        let (link, session) = (&self.link, Session::internal(&self.core));
        let answer = match call {
            Call::Run { queue, ops, sender } => {
                match session
                    .execute_for_peer(&queue, Batch { ops: ops.into_owned(), sender })
                    .await
                {
                    Some(Executed { replies, rest, blocked, .. }) => {
                        return link.lend(from, id, replies, rest.len(), blocked);
                    }
                    None => Answer::Moved,
                }
            }
            Call::Wait { queue, fetch } => {
                match session.wait_if_owner(queue, fetch, cancelled.cancelled()).await {
                    Some(replies) => return link.lend(from, id, replies, 0, false),
                    None => Answer::Moved,
                }
            }
            Call::Publish { room, bodies, traces } => {
                let publication =
                    Publication::new(bodies.into_owned(), traces.into_owned(), &self.core);
                Answer::Reached(session.publish_for_peer(&room, publication).await)
            }
            Call::CatchUp(revision) => {
                let _ = self.catch_up(revision).await;
                Answer::Done
            }
            Call::List(listing) => {
                Answer::Listed(self.core.list_queues(&listing).await.unwrap_or_default())
            }
            // The link has noted it, in order with the peer's other word on its rooms.
            Call::Listen(_) => Answer::Done,
        };
        link.answer(from, id, answer);
    }
}
