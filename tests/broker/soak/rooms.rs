//! Rooms, with rights that come and go.

use super::run::{Run, numbered};
use crate::support::GOD_TOKEN;
use crate::support::wire::minimonkey::*;

/// The same one each round, because the broker must remember every token that it has barred.
const VISITOR: &str = "visitor";

pub fn grants(run: &Run) {
    let mut god = run.dial().god_in("lobby");
    run.rounds(|_| {
        let room = run.name("club");
        let member = format!("member of {room}");
        god.ok(ENTER, &room).ok(ADD_SUBSCRIBE, &member).ok(ADD_PUBLISH, VISITOR);
        god.ok(ADD_LOGIN, VISITOR);
        let mut subscriber = run.dial().user_in(&member, &room);
        subscriber.ok(SUBSCRIBE, "tag");
        let mut publisher = run.dial().user_in(VISITOR, &room);

        let bodies = numbered(&room, 0..50);
        for body in &bodies {
            publisher.ok(PUBLISH, body);
            subscriber.expect_delivery("tag", body);
        }
        run.ledger.sent("minimonkey", bodies.len());
        run.ledger.delivered("minimonkey", bodies.len());

        god.ok(REVOKE_SUBSCRIBE, &member);
        publisher.ok(PUBLISH, "unheard");
        run.ledger.sent("minimonkey", 1);
        run.ledger.dropped("no_subscriber", 1);
        subscriber.half_close().expect_closed();

        god.ok(REVOKE_LOGIN, VISITOR);
        assert_eq!(publisher.read_until_cut_off(), b"");
        run.ledger.disconnected("revoked");
    });
}

/// Each message reaches an event stream, a MiniMonkey subscriber and, by a route, `archive`.
pub fn events(run: &Run) {
    let (mut http, god) = (run.dial().http(), format!("Authorization: Bearer {GOD_TOKEN}"));
    run.rounds(|_| {
        let room = run.name("news");
        let mut events = run.dial().events(&room, &[&god]);
        let mut subscriber = run.dial().subscriber(&room);
        let bodies = numbered(&room, 0..100);
        http.call(&format!("POST /v1/rooms/{room}/batch"), &[&god], bodies.join("\n")).ok();
        for body in &bodies {
            assert_eq!(events.event(), format!("data: {body}"));
            subscriber.expect_delivery(&room, body);
        }
        run.ledger.sent("http", bodies.len());
        run.ledger.delivered("http", bodies.len());
        run.ledger.delivered("minimonkey", bodies.len());
        run.collect(&mut http, "archive", &bodies);
    });
}
