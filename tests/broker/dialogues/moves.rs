//! What workers and operators ask for beyond a take: moves, other states, and an ack inside a take.

use serde_json::json;

use crate::support::Site;
use crate::support::wire::http::bodies;

dialogues!(
    a_move_keeps_bodies_headers_priorities_and_order,
    delayed_and_leased_messages_can_be_seen,
    a_take_acknowledges_first,
    an_option_in_a_body_is_refused,
);

fn a_move_keeps_bodies_headers_priorities_and_order(site: &Site) {
    let mut http = site.http();
    http.post("/v1/queues/a/batch?header.k=v", "1\n2\n3").ok();
    http.post("/v1/queues/a/messages?priority=1", "urgent").ok();
    http.post("/v1/queues/a/messages?delay=1h", "later").ok();
    let before = http.peek("a");
    http.put("b", "there");
    assert_eq!(http.post("/v1/queues/a/move", "").ok(), json!({ "moved": 0, "left": 4 }));
    assert_eq!(http.post("/v1/queues/a/move?to=b&max=2", "").ok(), json!({ "moved": 2 }));
    assert_eq!(http.post("/v1/queues/a/move?to=b", "").ok(), json!({ "moved": 2 }));
    http.post("/v1/queues/a/move?to=a", "").fails(400, "another queue");
    assert_eq!(http.counts("a"), [0, 0, 1]);
    let mut after = http.take("b", "max=9");
    assert_eq!(bodies(&after), ["urgent", "there", "1", "2", "3"]);
    after.remove(1);
    assert!(after.iter().map(|it| it.identity()).eq(before.iter().map(|it| it.identity())));
}

fn delayed_and_leased_messages_can_be_seen(site: &Site) {
    let mut http = site.http();
    http.put("q", "leased\nready");
    http.post("/v1/queues/q/messages?delay=2h", "last").ok();
    http.post("/v1/queues/q/messages?delay=1h", "first").ok();
    let held = http.take("q", "lease=1m");
    for (state, expected) in
        [("ready", &["ready"][..]), ("delayed", &["first", "last"]), ("leased", &["leased"])]
    {
        let shown = http.get(&format!("/v1/queues/q/messages?state={state}")).ok();
        let shown = shown["messages"].as_array().unwrap();
        assert_eq!(Vec::from_iter(shown.iter().map(|it| it["body"].as_str().unwrap())), expected);
        assert_eq!(shown[0]["due"].as_str() > shown[0]["time"].as_str(), state != "ready");
        assert_ne!(shown[0]["id"], held[0].id);
    }
}

fn a_take_acknowledges_first(site: &Site) {
    let mut http = site.http();
    http.put("q", "1\n2");
    let first = http.take("q", "lease=1m");
    let answer = http
        .post("/v1/queues/q/take?lease=1m", json!({ "ack": [first[0].id, "old"] }).to_string())
        .ok();
    assert_eq!(
        [&answer["settled"], &answer["stale"], &answer["messages"][0]["body"]],
        [&json!(1), &json!(1), &json!("2")]
    );
    assert_eq!(http.counts("q"), [0, 1, 0]);
}

fn an_option_in_a_body_is_refused(site: &Site) {
    let mut http = site.http();
    http.put("q", "1\n2");
    for (request, body) in [
        ("POST take", "lease=30s"),
        ("POST take", r#"{"lease":"30s"}"#),
        ("POST take", "30"),
        ("POST nack", r#"{"ids":[],"delay":"5s"}"#),
        ("POST extend", r#"{"ids":[],"lease":"5s"}"#),
        ("POST move", "to=r"),
        ("GET messages", "max=1"),
        ("DELETE messages", r#"{"max":1}"#),
    ] {
        http.call(&request.replace(' ', " /v1/queues/q/"), &[], body)
            .fails(400, "belong in the URL's query");
    }
    for (body, expected) in [("{}", "1"), ("\r\n", "2")] {
        assert_eq!(bodies(&http.post("/v1/queues/q/take", body).messages()), [expected]);
    }
}
