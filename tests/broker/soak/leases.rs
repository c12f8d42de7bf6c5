//! HTTP workers that acknowledge, give back and forget their messages.

use super::run::{Run, expect_bodies, gather, numbered};

/// The policy allows three leases. The first is given back, the second runs out and the third is
/// given back too, but each time some messages are acknowledged.
pub fn to_dead_letters(run: &Run) {
    run.rounds(|_| {
        let (mut http, queue) = (run.dial().http(), run.name("jobs"));
        let bodies = numbered(&queue, 0..100);
        run.post(&mut http, &queue, "delay=5ms", &bodies);

        let first = gather(&mut http, &queue, "lease=1h", 100);
        expect_bodies(&first, &bodies);
        assert_eq!(http.settle(&queue, "extend?lease=2h", &first), 100);
        assert_eq!(http.settle(&queue, "ack", &first[4..]), 96);
        assert_eq!(http.settle(&queue, "nack?delay=5ms", &first[..4]), 4);

        let second = gather(&mut http, &queue, "lease=1h", 4);
        expect_bodies(&second, &bodies[..4]);
        assert_eq!(http.settle(&queue, "extend?lease=10ms", &second), 4);

        let third = gather(&mut http, &queue, "lease=1h", 4);
        expect_bodies(&third, &bodies[..4]);
        assert_eq!(http.settle(&queue, "ack", &second), 0);
        assert_eq!(http.settle(&queue, "ack", &third[2..]), 2);
        assert_eq!(http.settle(&queue, "nack", &third[..2]), 2);

        run.collect(&mut http, "dead", &bodies[..2]);
        assert!(http.take(&queue, "").is_empty());
        run.ledger.read("http", first.len() + second.len() + third.len());
        run.ledger.consumed(98);
        run.ledger.dead_lettered(2);
    });
}
