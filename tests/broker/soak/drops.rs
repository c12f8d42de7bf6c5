//! Messages that are meant to reach no consumer.

use super::run::{Run, expect_bodies, gather, numbered};
use crate::support::wire::http::Http;

pub fn by_queues(run: &Run) {
    let (mut http, mut queued) = (run.dial().http(), run.dial().queued());
    run.rounds(|_| {
        let queue = run.name("brief");
        let bodies = numbered(&queue, 0..20);
        run.post(&mut http, &queue, "ttl=10ms", &bodies);
        expect_given_up(run, &mut http, &queue, "expired", &bodies);

        let queue = run.name("ring");
        let bodies = numbered(&queue, 0..15);
        run.post(&mut http, &queue, "", &bodies[..10]);
        run.post(&mut http, &queue, "", &bodies[10..]);
        expect_given_up(run, &mut http, &queue, "overflow", &bodies[..5]);
        run.collect(&mut http, &queue, &bodies[5..]);

        let queue = run.name("once");
        let bodies = numbered(&queue, 0..5);
        run.post(&mut http, &queue, "", &bodies);
        expect_bodies(&http.take(&queue, "max=5&lease=10ms"), &bodies);
        run.ledger.read("http", bodies.len());
        expect_given_up(run, &mut http, &queue, "max_attempts", &bodies);

        let queue = run.name("purged");
        let bodies = numbered(&queue, 0..20);
        run.post(&mut http, &queue, "", &bodies);
        queued.use_queue(&queue);
        queued.enque(&bodies[0]);
        run.ledger.sent("queued", 1);
        run.ledger.dropped("duplicate", 1);
        let purge = http.call(&format!("DELETE /v1/queues/{queue}/messages"), &[], "");
        assert_eq!(purge.ok()["purged"], bodies.len());
        run.ledger.dropped("purged", bodies.len());
    });
}

/// `on_drop` sends each to a queue named for the reason, in no promised order.
fn expect_given_up(run: &Run, http: &mut Http, queue: &str, reason: &str, bodies: &[String]) {
    let mut taken = gather(http, &format!("{queue}.{reason}"), "", bodies.len());
    taken.sort_by_key(|message| bodies.iter().position(|body| body.as_bytes() == message.body));
    expect_bodies(&taken, bodies);
    run.ledger.dropped(reason, bodies.len());
    run.ledger.sent("hook", bodies.len());
    run.ledger.taken("http", bodies.len());
}

/// Of every three, `on_send` refuses one, drops one for its timer to send, and changes one.
pub fn by_the_script(run: &Run) {
    run.rounds(|_| {
        let (mut http, queue) = (run.dial().http(), run.name("sifted"));
        let bodies = numbered(&queue, 0..60);
        let answer = http.post(&format!("/v1/queues/{queue}/batch"), bodies.join("\n")).ok();
        assert_eq!([&answer["accepted"], &answer["rejected"]], [40, 20]);
        run.ledger.sent("http", 40);
        run.ledger.refused("hook", 20);
        run.ledger.dropped("hook", 20);
        run.ledger.sent("hook", 20);

        let held = Vec::from_iter(bodies[1..].iter().step_by(3).cloned());
        run.collect(&mut http, &format!("{queue}.timer"), &held);
        let changed = Vec::from_iter(bodies[2..].iter().step_by(3).map(|it| it.to_uppercase()));
        run.collect(&mut http, &queue, &changed);
    });
}
