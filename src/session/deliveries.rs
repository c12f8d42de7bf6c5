//! Accounting for the queued messages that have reached a client.

use std::rc::Rc;

use super::Session;
use crate::actors::queue::{Commit, Replies};
use crate::hooks::{Hook, Script};
use crate::model::{Custody, Delivery, Destination, Entry, Kind, Outcome};
use crate::runtime::Runtime;
use crate::telemetry::traces;
use crate::telemetry::traces::Subject;

/// Records that the first `count` outcomes have been written. The other messages go back.
pub fn mark_delivered(session: &Rc<Session>, replies: Replies, count: usize) {
    let Some(address) = replies.address() else { return };
    let Runtime { metrics, clock, hooks, .. } = session.runtime();
    let by = session.front_end();
    let deliveries = || {
        let written = replies.outcomes()[..count].iter().filter_map(Outcome::delivery);
        written.filter(|delivery| delivery.custody != Custody::Peeked)
    };
    let mut delivered = 0;
    let mut removed = 0;
    for Delivery { entry: Entry { arrived, message }, custody } in deliveries() {
        delivered += 1;
        removed += u64::from(matches!(custody, Custody::Removed | Custody::CheckedOut));
        if let Some(trace) = message.trace() {
            let subject = Subject {
                kind: Kind::Queue,
                name: address.public(),
                size: message.body.len(),
                headers: message.headers(),
            };
            traces::delivered(trace, subject, by, clock.now().since(*arrived));
        }
    }
    metrics.delivered[by].inc_by(delivered);
    metrics.consumed.inc_by(removed);
    if hooks.has(Hook::Deliver) && !address.is_reply_address() {
        let entries = deliveries().map(|delivery| delivery.entry.clone()).collect();
        announce_deliveries(session, Destination::queue(address.clone()), entries);
    }
    replies.mark_delivered(count);
}

/// Shows `on_deliver` the messages, in the background.
fn announce_deliveries(session: &Rc<Session>, from: Destination, entries: Vec<Entry>) {
    let messages = entries.iter().map(|entry| &entry.message);
    let memory = session.runtime().memory.reserve_messages(messages);
    let unfinished = &session.runtime().unfinished;
    let session = Rc::clone(session);
    actix::spawn(unfinished.track_future(async move {
        let who = session.who();
        let _memory = memory;
        let call = |script: &Script, entry| script.on_deliver(&from, entry, session.conn(), &who);
        let _ = Commit::confirm_all(session.broker.call_for_each(&entries, call).await).await;
    }));
}
