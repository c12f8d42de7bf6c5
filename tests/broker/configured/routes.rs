//! Routes between rooms and queues.

use super::{bearer, start};
use crate::support::GOD_TOKEN;
use crate::support::wire::QueueProtocol;
use crate::support::wire::minimonkey::PUBLISH;

#[test]
fn sensors_feed_work_queues() {
    let broker =
        start("route = [{ from = 'room:sensors/*', to = ['queue:archive', 'queue:alerts'] }]");
    broker.god_in("sensors/1").ok(PUBLISH, "21");
    broker.god_in("other").ok(PUBLISH, "x");
    for queue in ["archive", "alerts"] {
        assert_eq!(broker.http().drain(queue), ["21"]);
    }
}

#[test]
fn a_queue_can_be_watched_whoever_sends_to_it() {
    let broker = start("route = [{ from = 'queue:q', to = ['room:live'] }]");
    let mut events = broker.events("live", &[&bearer(GOD_TOKEN)]);
    for protocol in QueueProtocol::ALL {
        protocol.send(&broker, "q", &[protocol.listener()]);
        assert_eq!(events.event(), format!("data: {}", protocol.listener()));
        protocol.expect_contents(&broker, "q", &[protocol.listener()]);
    }
}

#[test]
fn loops_reach_each_destination_once() {
    let broker = start(
        "route = [{ from = 'queue:*', to = ['room:r', 'queue:b'] }, { from = 'room:r', to = ['queue:a', 'queue:b'] }]",
    );
    let (mut subscriber, mut http) = (broker.subscriber("r"), broker.http());
    http.put("a", "1");
    http.put("b", "2");
    subscriber.expect_delivery("r", "1").expect_delivery("r", "2");
    for queue in ["a", "b"] {
        assert_eq!(http.drain(queue), ["1", "2"]);
    }
}

#[test]
fn one_full_target_refuses_the_send_for_all() {
    let broker = start(
        "queue = [{ match = 'small', max_length = 2 }, { match = 'large', max_length = 3 }]
        route = [{ from = 'room:r', to = ['queue:large', 'queue:small'] }]",
    );
    let (mut subscriber, mut http, god) =
        (broker.subscriber("r"), broker.http(), bearer(GOD_TOKEN));
    http.put("small", "old");
    http.call("POST /v1/rooms/r/batch", &[&god], "a\nb").fails(429, "full");
    broker.god_in("r").ok(PUBLISH, "c").fails(PUBLISH, "d");
    assert_eq!(http.drain("small"), ["old", "c"]);
    http.call("POST /v1/rooms/r/batch", &[&god], "a\nb").ok();
    assert_eq!(http.drain("large"), ["c", "a", "b"]);
    subscriber.expect_delivery("r", "c").expect_delivery("r", "a").expect_delivery("r", "b");
}
