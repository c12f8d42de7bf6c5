//! Short-lived queues and connections, on the four queue protocols.

use super::run::{Run, numbered};
use crate::support::wire::QueueProtocol;

/// Sends with one protocol, and takes with each in turn.
pub fn across_protocols(run: &Run, sender: QueueProtocol) {
    run.rounds(|round| {
        let taker = QueueProtocol::ALL[round % QueueProtocol::ALL.len()];
        let queue = run.name(sender.listener());
        let bodies = numbered(&queue, 0..250);
        sender.send(run.dial(), &queue, &bodies);
        run.ledger.sent(sender.listener(), bodies.len());
        taker.expect_contents(run.dial(), &queue, &bodies);
        run.ledger.taken(taker.listener(), bodies.len());
    });
}

/// A route copies each message to `audit`. TinyMQ reads the original twice.
pub fn routed(run: &Run) {
    let (mut tinymq, mut http) = (run.dial().tinymq(), run.dial().http());
    run.rounds(|_| {
        let queue = run.name("routed");
        let bodies = numbered(&queue, 0..4);
        for body in &bodies {
            tinymq.put("L2", &queue, body);
            tinymq.expect_get(&queue, body);
            tinymq.expect_get(&queue, body);
        }
        tinymq.expect_empty(&queue);
        run.ledger.sent("tinymq", bodies.len());
        run.ledger.read("tinymq", bodies.len());
        run.ledger.taken("tinymq", bodies.len());
        run.collect(&mut http, "audit", &bodies);
    });
}
