//! The HTTP API, as an anonymous client finds it.

use serde_json::json;

use crate::support::wire::QueueProtocol;
use crate::support::wire::http::{bodies, request};
use crate::support::wire::minimonkey::PUBLISH;
use crate::support::{GOD_TOKEN, Site, assert_bytes, eventually, takes_at_least};

dialogues!(
    a_body_is_one_message_whatever_it_holds,
    queues_are_shared_with_the_wire_protocols,
    priority_and_ttl_apply,
    a_take_waits_for_a_message_or_its_time,
    a_waiter_that_leaves_takes_nothing,
    queues_can_be_counted_peeked_and_purged,
    the_list_comes_in_pages,
    errors_name_their_cause,
    an_oversized_body_is_refused_and_the_connection_goes_on,
    a_client_that_expects_continue_is_refused_before_it_sends,
    web_pages_are_kept_out,
    a_query_is_answered_by_either_kind_of_worker,
    an_unanswered_query_times_out_and_leaves_nothing,
    rooms_are_closed_to_anonymous_clients,
    rooms_are_shared_with_minimonkey,
    a_minimonkey_subscriber_misses_a_body_that_it_cannot_frame,
    every_documented_route_is_served,
);

fn god() -> String {
    format!("Authorization: Bearer {GOD_TOKEN}")
}

fn a_body_is_one_message_whatever_it_holds(site: &Site) {
    let mut http = site.http();
    for body in [&b"\xEF\xBB\xBF[1,\r\n2]\n"[..], b"\xff\0", b""] {
        let sent = http.call(
            "POST /v1/queues/a%2F%C3%A9+/messages",
            &["Content-Type: application/json"],
            body,
        );
        let sent = sent.ok();
        assert_eq!([&sent["accepted"], &sent["rejected"]], [1, 0]);
    }
    let taken = http.post("/v1/queues/a%2F%C3%A9%2B/take?max=9", "").ok();
    let shown = |at: usize, key: &str, body: &str| {
        let mut shown = json!({ key: body, "attempts": 1 });
        for field in ["id", "message_id", "time", "headers"] {
            shown[field] = taken["messages"][at][field].clone();
        }
        shown
    };
    let expected = [
        shown(0, "body", "\u{feff}[1,\r\n2]\n"),
        shown(1, "body_base64", "/wA="),
        shown(2, "body", ""),
    ];
    assert_eq!(taken, json!({ "messages": expected }));
    assert_eq!(http.counts("a/é+"), [0, 0, 0]);
}

fn queues_are_shared_with_the_wire_protocols(site: &Site) {
    for protocol in QueueProtocol::ALL {
        protocol.send(site, "in", &["a", "b"]);
        assert_eq!(site.http().drain("in"), ["a", "b"]);
        site.http().put("out", "c\nd");
        protocol.expect_contents(site, "out", &["c", "d"]);
    }
}

fn priority_and_ttl_apply(site: &Site) {
    let mut http = site.http();
    for (options, body) in
        [("priority=2000", "last"), ("", "usual"), ("priority=1", "first"), ("ttl=20ms", "brief")]
    {
        http.post(&format!("/v1/queues/q/messages?{options}"), body).ok();
    }
    site.await_dropped("expired", 1);
    assert_eq!(http.drain("q"), ["first", "usual", "last"]);
}

fn a_take_waits_for_a_message_or_its_time(site: &Site) {
    let mut worker = site.http();
    takes_at_least(100, || assert!(worker.take("q", "wait=0.1").is_empty()));
    site.await_waiters("q", 0);
    worker.send(request("POST /v1/queues/q/take?wait=1h&max=2", &[], ""));
    site.await_waiters("q", 1);
    site.http().put("q", "a\nb\nc");
    assert_eq!(bodies(&worker.answer().messages()), ["a", "b"]);
}

fn a_waiter_that_leaves_takes_nothing(site: &Site) {
    let mut worker = site.http();
    worker.send(request("POST /v1/queues/q/take?wait=1h", &[], ""));
    site.await_waiters("q", 1);
    drop(worker);
    site.await_waiters("q", 0);
    site.http().put("q", "a");
    assert_eq!(site.http().drain("q"), ["a"]);
}

fn queues_can_be_counted_peeked_and_purged(site: &Site) {
    let mut http = site.http();
    http.put("q", "a\nb\nc\nd");
    http.post("/v1/queues/q/messages?delay=1h", "later").ok();
    let leased = http.take("q", "lease=1h");
    let peeked = http.get("/v1/queues/q/messages?max=2").messages();
    assert_eq!(bodies(&peeked), ["b", "c"]);
    assert_eq!(http.settle("q", "ack", &peeked), 0);
    assert_eq!(
        http.get("/v1/queues/q").ok(),
        json!({ "name": "q", "depth": 3, "leased": 1, "delayed": 1, "bytes": 9 })
    );
    assert_eq!(http.call("DELETE /v1/queues/q/messages", &[], "").ok(), json!({ "purged": 5 }));
    assert_eq!((http.counts("q"), http.settle("q", "nack", &leased)), ([0, 0, 0], 0));
    site.await_dropped("purged", 5);
    http.call("DELETE /v1/queues/q/messages?max=1", &[], "").fails(400, "unknown field");
}

fn the_list_comes_in_pages(site: &Site) {
    let mut http = site.http();
    for queue in ["b/2", "a", "b/3", "b/1"] {
        http.put(queue, "x");
    }
    let mut page = |options: &str| {
        let page = http.get(&format!("/v1/queues?{options}")).ok();
        let names: Vec<_> =
            page["queues"].as_array().unwrap().iter().map(|row| &row["name"]).collect();
        json!([names, page["next"]])
    };
    assert_eq!(page("limit=2"), json!([["a", "b/1"], "b/1"]));
    assert_eq!(page("limit=2&after=b/1"), json!([["b/2", "b/3"], null]));
    assert_eq!(page("prefix=a"), json!([["a"], null]));
}

fn errors_name_their_cause(site: &Site) {
    let mut http = site.http();
    for (target, status, cause) in [
        ("a/b/messages", 404, "%2F"),
        ("/messages", 400, "no name"),
        ("a%0A/messages", 400, "control character"),
        ("q/messages?ttl=soon", 400, "ttl"),
        ("q/messages?priority=-1", 400, "priority"),
        ("q/take?leese=1s", 400, "leese"),
        ("q/take?lease=0", 400, "lease"),
        ("q/take?max=0", 400, "max"),
        ("q/ack", 400, "ids"),
    ] {
        http.post(&format!("/v1/queues/{target}"), "x").fails(status, cause);
    }
    assert_eq!(http.get("/v1/queues/q/take").fails(405, "GET").header("allow"), Some("POST"));
    let unknown = http.call("GET /v1/queues", &["Authorization: Bearer nope"], "");
    assert_eq!(unknown.fails(401, "unknown token").header("www-authenticate"), Some("Bearer"));
    http.call("GET /v1/queues", &["Authorization: Digest eDp5"], "").fails(401, "Bearer");
    assert_eq!(http.counts("q"), [0, 0, 0]);
}

fn an_oversized_body_is_refused_and_the_connection_goes_on(site: &Site) {
    let (mut http, largest) = (site.http(), vec![b'x'; 1 << 20]);
    http.post("/v1/queues/q/messages", largest.repeat(3)).fails(413, "1048576");
    http.post("/v1/queues/q/messages", &largest).ok();
    assert_bytes(&http.take("q", "")[0].body, largest);
    site.await_refusals("too_large", 1);
}

fn a_client_that_expects_continue_is_refused_before_it_sends(site: &Site) {
    let head = "POST /v1/queues/q/messages HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\n";
    let mut http = site.http();
    http.send(format!("{head}Content-Length: 2000000\r\n\r\n"));
    http.answer().fails(413, "too large");

    // The length of a stream shows only once it is under way.
    let mut http = site.http();
    http.send(format!("{head}Transfer-Encoding: chunked\r\n\r\n"));
    assert_eq!(http.answer().status, 100);
    http.send(format!("1000000\r\n{}\r\n0\r\n\r\n", "x".repeat(1 << 24)));
    http.answer().fails(413, "too large");
}

fn web_pages_are_kept_out(site: &Site) {
    let mut http = site.http();
    for header in ["Origin: https://shop.example", "Origin: null", "Sec-Fetch-Site: cross-site"] {
        http.call("POST /v1/queues/q/messages", &[header, &god()], "x").fails(403, "not allowed");
    }
    assert_eq!(http.counts("q"), [0, 0, 0]);
}

fn a_query_is_answered_by_either_kind_of_worker(site: &Site) {
    let (mut asker, mut msglite, mut http) = (site.http(), site.msglite(), site.http());
    asker.send(request("POST /v1/queues/q/query", &[], "one"));
    let reply_to = msglite.ready("q").expect_delivery("q", "one").reply_to.unwrap();
    msglite.post(&reply_to, "1");
    assert_eq!(bodies(&asker.answer().messages()), ["1"]);

    asker.send(request("POST /v1/queues/q/query", &[], "two"));
    let reply_to = http.take("q", "wait=1h").remove(0).reply_to.unwrap();
    http.post(&format!("/v1/queues/{reply_to}/messages"), "2").ok();
    assert_eq!(bodies(&asker.answer().messages()), ["2"]);
}

fn an_unanswered_query_times_out_and_leaves_nothing(site: &Site) {
    let mut http = site.http();
    takes_at_least(100, || {
        drop(http.post("/v1/queues/q/query?wait=100ms", "x").fails(504, "no reply"))
    });
    eventually("the question to expire", || http.counts("q") == [0, 0, 0]);
}

fn rooms_are_closed_to_anonymous_clients(site: &Site) {
    let mut http = site.http();
    // A token counts for one request, not for its connection.
    http.call("POST /v1/rooms/r/messages", &[&god()], "x").ok();
    for line in ["POST /v1/rooms/r/messages", "POST /v1/rooms/r/batch", "GET /v1/rooms/r/events"] {
        http.call(line, &[], "").fails(401, "permission denied");
    }
}

fn rooms_are_shared_with_minimonkey(site: &Site) {
    let (mut events, mut subscriber) = (site.events("r", &[&god()]), site.subscriber("r"));
    site.http().call("POST /v1/rooms/r/batch", &[&god()], "a\nb").ok();
    subscriber.expect_delivery("r", "a").expect_delivery("r", "b");
    site.god_in("r").ok(PUBLISH, " two\nlines").ok(PUBLISH, b"\xff").ok(PUBLISH, "\r");
    for event in [
        "data: a",
        "data: b",
        "data:  two\ndata: lines",
        "event: base64\ndata: /w==",
        "event: base64\ndata: DQ==",
    ] {
        assert_eq!(events.event(), event);
    }
    drop(events);
    site.await_metric("quintet_room_subscribers{room=\"r\"}", 1);
}

fn a_minimonkey_subscriber_misses_a_body_that_it_cannot_frame(site: &Site) {
    let (mut events, mut subscriber) = (site.events("r", &[&god()]), site.subscriber("r"));
    let (too_large, largest) = ("x".repeat(65_536), "y".repeat(65_535));
    site.http().call("POST /v1/rooms/r/batch", &[&god()], format!("{too_large}\n{largest}")).ok();
    subscriber.expect_delivery("r", largest);
    assert_bytes(events.event(), format!("data: {too_large}"));
    site.await_dropped("too_large", 1);
}

fn every_documented_route_is_served(site: &Site) {
    let document = site.http().get("/v1/openapi.json").ok();
    let mut served = 0;
    for (path, item) in document["paths"].as_object().unwrap() {
        for method in item.as_object().unwrap().keys().filter(|key| *key != "parameters") {
            let target = path.replace("{name}", "q").replace("{message_id}", &"1".repeat(32));
            let target =
                target.replace("/query", "/query?wait=1ms").replace("/seek", "/seek?to=latest");
            let target = target.replace("/histogram", "/histogram?step=1m");
            let purges_history = method == "delete" && path.starts_with("/v1/rooms");
            let target = if purges_history { target + "?until=1h" } else { target };
            let line = format!("{} {target}", method.to_uppercase());
            let is_settlement = ["/ack", "/nack", "/extend"].iter().any(|end| path.ends_with(end));
            let body = if is_settlement { r#"{"ids":[]}"# } else { "{}" };
            let answer = site.http().call(&line, &[&god(), "Content-Type: application/json"], body);
            assert!(
                item[method]["responses"][answer.status.to_string()].is_object(),
                "{line}: {answer:?}"
            );
            served += 1;
        }
    }
    assert_eq!(served, 39);
}
