//! One lasting queue that outgrows memory and empties again, on two lasting connections.

use super::MAX_MEMORY;
use super::run::Run;
use crate::support::wire::lineup;

const BODY: usize = 4096;
const STEP: usize = 128;
/// Enough for the bodies to be a quarter more than memory could hold.
const STEPS: usize = MAX_MEMORY as usize * 5 / 4 / (STEP * BODY);

pub fn tides(run: &Run) {
    let (mut producer, mut consumer) = (run.dial().lineup(), run.dial().tinymq());
    producer.use_queue("backlog");
    run.rounds(|tide| {
        for step in 0..STEPS {
            run.paced(|| {
                let pushes = bodies(tide, step).map(|body| lineup::push(1024, body));
                producer.send(Vec::from_iter(pushes).concat()).expect("+OK\r\n".repeat(STEP));
                run.ledger.sent("lineup", STEP);
            });
        }
        assert!(run.site.metric("quintet_queue_bytes{queue=\"backlog\"}") > MAX_MEMORY);
        for step in 0..STEPS {
            run.paced(|| {
                bodies(tide, step).for_each(|body| consumer.expect_get("backlog", body));
                run.ledger.taken("tinymq", STEP);
            });
        }
        consumer.expect_empty("backlog");
    });
}

fn bodies(tide: usize, step: usize) -> impl Iterator<Item = String> {
    let first = (tide * STEPS + step) * STEP;
    (first..first + STEP).map(|number| format!("{number:15} ").repeat(BODY / 16))
}
