//! Redis's clients.

use super::run::{Run, numbered};
use crate::support::assert_bytes;
use crate::support::wire::redis::{command, read_value};

/// A transaction pushes, and a pop that was already waiting gets the first message.
pub fn lists(run: &Run) {
    run.rounds(|_| {
        let (mut pusher, mut popper) = (run.dial().redis(), run.dial().redis());
        let queue = run.name("list");
        let bodies = numbered(&queue, 0..100);
        popper.say(&format!("BLPOP {queue} 0"));
        let push = command(&[&["RPUSH".to_owned(), queue.clone()], &bodies[..]].concat());
        pusher.say("MULTI").send(push);
        pusher.say("EXEC").hear("+OK; +QUEUED");
        assert!(pusher.value().starts_with("*1 :"));
        assert_bytes(read_value(&mut popper), command(&[&queue, &bodies[0]]));
        assert_bytes(read_value(popper.say(&format!("LPOP {queue} 1000"))), command(&bodies[1..]));
        run.ledger.sent("redis", bodies.len());
        run.ledger.taken("redis", bodies.len());
    });
}

pub fn channels(run: &Run) {
    let mut publisher = run.dial().redis_as_god();
    run.rounds(|_| {
        let (mut subscriber, room) = (run.dial().redis_as_god(), run.name("channel"));
        let pattern = format!("{room}/*");
        assert!(subscriber.say(&format!("PSUBSCRIBE {pattern}")).value().ends_with(":1"));
        let (room, bodies) = (format!("{room}/a"), numbered(&room, 0..20));
        for body in &bodies {
            publisher.send(command(&["PUBLISH", &room, body])).expect(":1\r\n");
            assert_bytes(
                read_value(&mut subscriber),
                command(&["pmessage", &pattern, &room, body]),
            );
        }
        run.ledger.sent("redis", bodies.len());
        run.ledger.delivered("redis", bodies.len());
    });
}
