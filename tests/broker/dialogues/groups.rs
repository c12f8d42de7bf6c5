//! An ordered queue, and the groups of its messages.

use serde_json::json;

use crate::support::wire::http::{Http, bodies};
use crate::support::{Site, eventually};

dialogues!(
    a_group_waits_for_its_lease_while_the_others_go_on,
    a_group_waits_for_its_retry,
    the_end_of_a_lease_wakes_a_waiting_consumer,
    a_lease_that_ran_out_is_stale_once_its_group_has_gone_on,
    a_dead_letter_lets_its_group_go_on,
    a_group_has_a_name_of_limited_length,
);

fn ordered(site: &Site) -> Http {
    let mut http = site.http();
    http.patch("q", json!({ "ordered": true })).ok();
    http
}

fn a_group_waits_for_its_lease_while_the_others_go_on(site: &Site) {
    let mut http = ordered(site);
    http.put_in("q", "a", "a1\na2\na3");
    http.post("/v1/queues/q/messages?group=a&priority=0", "a4").ok();
    http.put_in("q", "b", "b1\nb2");
    http.put("q", "x\ny");
    let first = http.take("q", "lease=1h&max=2");
    assert_eq!(bodies(&first), ["a1", "a2"]);
    assert_eq!(first[0].headers["quintet.group"], "a");
    assert_eq!(bodies(&http.take("q", "lease=1h")), ["b1"]);
    assert_eq!(bodies(&http.take("q", "")), ["x"]);
    assert_eq!(bodies(&http.take("q", "lease=1h&max=9")), ["y"]);
    assert_eq!(bodies(&http.peek("q")), ["a3", "a4", "b2"]);
    assert_eq!(http.counts("q"), [3, 4, 0]);

    http.settle("q", "ack", &first[..1]);
    assert!(http.drain("q").is_empty());
    http.settle("q", "ack", &first[1..]);
    assert_eq!(http.drain("q"), ["a3", "a4"]);
    http.patch("q", json!({ "ordered": null })).ok();
    assert_eq!(http.drain("q"), ["b2"]);
}

fn a_group_waits_for_its_retry(site: &Site) {
    let mut http = ordered(site);
    http.put_in("q", "order", "created\nshipped");
    let created = http.take("q", "lease=1h");
    http.settle("q", "nack?delay=300ms", &created);
    let again = http.take("q", "lease=1h&wait=10s");
    assert_eq!(bodies(&again), ["created"]);
    http.settle("q", "nack?delay=1h", &again);
    assert!(http.drain("q").is_empty());
    http.delete(&format!("/v1/queues/q/messages/{}", again[0].message_id)).ok();
    assert_eq!(http.drain("q"), ["shipped"]);
}

fn the_end_of_a_lease_wakes_a_waiting_consumer(site: &Site) {
    let (mut http, mut waiter) = (ordered(site), site.http());
    http.put_in("q", "a", "first");
    let first = http.take("q", "lease=1h");
    waiter.send("POST /v1/queues/q/take?wait=1h&lease=1h HTTP/1.1\r\nHost: localhost\r\n\r\n");
    site.await_waiters("q", 1);
    http.put_in("q", "a", "second");
    assert_eq!(http.counts("q"), [1, 1, 0]);
    http.settle("q", "ack", &first);
    assert_eq!(bodies(&waiter.answer().messages()), ["second"]);
}

fn a_lease_that_ran_out_is_stale_once_its_group_has_gone_on(site: &Site) {
    let mut http = ordered(site);
    http.put_in("q", "a", "a1\na2");
    let stalled = http.take("q", "lease=10ms&max=2");
    eventually("the leases to end", || http.counts("q") == [2, 0, 0]);
    let again = http.take("q", "lease=1h");
    assert_eq!(http.settle("q", "extend", &stalled), 0);
    http.settle("q", "nack?delay=1h", &again);
    assert_eq!(http.settle("q", "ack", &stalled), 0);
    assert_eq!(http.counts("q"), [1, 0, 1]);
}

fn a_dead_letter_lets_its_group_go_on(site: &Site) {
    let mut http = ordered(site);
    http.patch("q", json!({ "max_attempts": 1, "dead_letter": "dead" })).ok();
    http.put_in("q", "a", "poison\nnext");
    let poison = http.take("q", "lease=1h");
    http.settle("q", "nack", &poison);
    assert_eq!(bodies(&http.take("q", "wait=10s")), ["next"]);
    assert_eq!(http.take("dead", "wait=10s")[0].headers["quintet.group"], "a");
}

fn a_group_has_a_name_of_limited_length(site: &Site) {
    for (options, cause) in [
        ("group=".to_owned(), "1 to 255 bytes"),
        (format!("group={}", "x".repeat(256)), "1 to 255 bytes"),
        ("group=a&group=b".to_owned(), "twice"),
        ("header.quintet.group=a".to_owned(), "quintet."),
    ] {
        site.http().post(&format!("/v1/queues/q/messages?{options}"), "x").fails(400, cause);
    }
    assert_eq!(site.http().counts("q"), [0; 3]);
}
