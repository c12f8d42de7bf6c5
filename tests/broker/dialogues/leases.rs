//! Leases and delays.

use serde_json::json;

use crate::support::wire::http::bodies;
use crate::support::{Site, eventually, takes_at_least};

dialogues!(
    a_lease_hides_a_message_until_it_is_acknowledged,
    a_lease_that_ends_puts_the_message_back_and_voids_its_id,
    a_nack_gives_a_message_back_at_once_or_later,
    a_lease_can_be_extended,
    a_late_settlement_counts_until_the_message_is_given_out_again,
    a_message_whose_lease_ran_out_is_next_leased_alone,
    a_delayed_message_comes_when_it_is_due,
    the_longest_durations_mean_never,
);

fn a_lease_hides_a_message_until_it_is_acknowledged(site: &Site) {
    let mut http = site.http();
    http.put("q", "a\nb");
    // The lease outlives the connection that took it.
    let leased = site.http().take("q", "max=2&lease=1h");
    site.tinymq().expect_empty("q");
    site.await_metric("quintet_queue_leased{queue=\"q\"}", 2);
    assert_eq!(http.settle("other", "ack", &leased), 0);
    let ids = json!({ "ids": [leased[0].id, leased[0].id, "nonsense"] }).to_string();
    let answer = http.post("/v1/queues/q/ack", ids).ok();
    assert_eq!([&answer["settled"], &answer["stale"]], [1, 2]);
    assert_eq!(http.counts("q"), [0, 1, 0]);
    site.await_metric("quintet_messages_consumed_total", 1);
}

fn a_lease_that_ends_puts_the_message_back_and_voids_its_id(site: &Site) {
    let mut http = site.http();
    http.put("q", "a");
    takes_at_least(100, || {
        let first = http.take("q", "lease=100ms");
        let second = http.take("q", "lease=1h&wait=1h");
        assert_eq!((first[0].attempts, second[0].attempts), (1, 2));
        for action in ["ack", "nack", "extend"] {
            assert_eq!(http.settle("q", action, &first), 0);
        }
        assert_eq!(http.settle("q", "ack", &second), 1);
    });
    assert_eq!(http.counts("q"), [0, 0, 0]);
}

fn a_nack_gives_a_message_back_at_once_or_later(site: &Site) {
    let mut http = site.http();
    http.put("q", "a\nb\nc");
    let leased = http.take("q", "max=2&lease=1h");
    assert_eq!(http.settle("q", "nack", &leased[..1]), 1);
    assert_eq!(http.settle("q", "nack?delay=1h", &leased[1..]), 1);
    assert_eq!(http.counts("q"), [2, 0, 1]);
    let again = http.take("q", "max=9&lease=1h");
    assert_eq!(bodies(&again), ["a", "c"]);
    assert_eq!((again[0].attempts, again[1].attempts), (2, 1));
}

fn a_lease_can_be_extended(site: &Site) {
    let mut http = site.http();
    http.put("q", "a");
    let leased = http.take("q", "lease=1h");
    assert_eq!(http.settle("q", "extend", &leased), 1);
    takes_at_least(100, || {
        assert_eq!(http.settle("q", "extend?lease=100ms", &leased), 1);
        assert_eq!(bodies(&http.take("q", "wait=1h")), ["a"]);
    });
}

fn a_late_settlement_counts_until_the_message_is_given_out_again(site: &Site) {
    let mut http = site.http();
    http.put("q", "acked\nnacked\nextended\ntaken");
    let late = http.take("q", "max=4&lease=20ms");
    eventually("the leases to end", || http.counts("q") == [4, 0, 0]);
    assert_eq!(http.peek("q").len(), 4);
    for (at, action) in ["ack", "nack?delay=1h", "extend?lease=1h"].into_iter().enumerate() {
        assert_eq!(http.settle("q", action, &late[at..=at]), 1);
    }
    assert_eq!(http.counts("q"), [1, 1, 1]);
    assert_eq!(http.drain("q"), ["taken"]);
    assert_eq!(http.settle("q", "ack", &late), 1);
    assert_eq!(http.counts("q"), [0, 0, 1]);
}

fn a_message_whose_lease_ran_out_is_next_leased_alone(site: &Site) {
    let mut http = site.http();
    http.put("q", "a\nb\nc\nd");
    assert_eq!(http.take("q", "max=2&lease=20ms").len(), 2);
    eventually("the leases to end", || http.counts("q") == [4, 0, 0]);
    for batch in [&["a"][..], &["b"], &["c", "d"]] {
        assert_eq!(bodies(&http.take("q", "max=9&lease=1h")), batch);
    }
}

fn a_delayed_message_comes_when_it_is_due(site: &Site) {
    let mut http = site.http();
    http.post("/v1/queues/q/batch?delay=1h", "much\nlater").ok();
    takes_at_least(150, || {
        http.post("/v1/queues/q/messages?delay=150ms", "soon").ok();
        site.msglite().ready("q").expect_delivery("q", "soon");
    });
    assert_eq!(http.counts("q"), [0, 0, 2]);
    site.await_metric("quintet_queue_delayed{queue=\"q\"}", 2);
}

fn the_longest_durations_mean_never(site: &Site) {
    let (mut http, long) = (site.http(), "18000000000000000000");
    http.post(&format!("/v1/queues/q/messages?delay={long}&ttl={long}"), "a").ok();
    http.post(&format!("/v1/queues/q/messages?ttl={long}"), "b").ok();
    let leased = http.take("q", &format!("lease={long}&wait={long}"));
    assert_eq!(http.settle("q", &format!("extend?lease={long}"), &leased), 1);
    assert_eq!(http.settle("q", &format!("nack?delay={long}"), &leased), 1);
    assert_eq!(http.counts("q"), [0, 0, 2]);
}
