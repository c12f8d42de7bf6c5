//! A client's requests about a queue's policy.

use super::Session;
use crate::broker::policies;
use crate::model::access::{Access, Principal, Right};
use crate::model::rules::PolicyKeys;
use crate::model::{Destination, Kind, Name, Refusal};

pub enum Objection {
    Refused(Refusal),
    /// The client needs this right to change the policy, or for what the policy would let it do.
    Lacks(Right, Destination),
    /// Why the keys make no sense.
    Invalid(String),
}

impl From<Refusal> for Objection {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

/// Replaces the stored keys with what `edit` makes of them.
pub async fn change(
    session: &Session,
    queue: &Name,
    edit: impl Fn(&PolicyKeys) -> Result<PolicyKeys, String>,
) -> Result<(), Objection> {
    if session.check(Right::Admin, Kind::Queue, queue).is_err() {
        return Err(Objection::Lacks(Right::Admin, Destination::queue(queue.clone())));
    }
    let who = session.who();
    policies::change(&session.broker, queue, |access, old| {
        let new = edit(old).map_err(Objection::Invalid)?;
        let [before, after] = [old, &new].map(|keys| keys.over(access.rules().file_keys(queue)));
        check(access, &who, &before, &after).map(|()| new)
    })
    .await
}

/// Only what changes is checked, so that a fault which a reload has caused blocks no other change.
fn check(
    access: &Access,
    who: &Principal,
    before: &PolicyKeys,
    after: &PolicyKeys,
) -> Result<(), Objection> {
    let need = |right, on: Destination| match access.allows(who, right, on.kind, &on.name) {
        true => Ok(()),
        false => Err(Objection::Lacks(right, on)),
    };
    if let Some((key, cause)) =
        after.contradictions().find(|&it| before.contradictions().all(|old| old != it))
    {
        return Err(Objection::Invalid(format!("{key}: {cause}")));
    }
    if let Some(to) = after.dead_letter.clone().filter(|_| after.dead_letter != before.dead_letter)
    {
        if to.is_reply_address() {
            return Err(Objection::Invalid("dead_letter: a reply address is no queue".to_owned()));
        }
        need(Right::Send, Destination::queue(to))?;
    }
    if let Some(room) = after.from.clone().filter(|_| after.source() != before.source()) {
        need(Right::Receive, Destination::room(room.clone()))?;
        if access.rules().retention(&room).is_none() {
            let cause =
                format!("from: the room {room:?} is no stream; add a [[stream]] that matches it");
            return Err(Objection::Invalid(cause));
        }
    }
    Ok(())
}
