//! A message's id, time and headers.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use crate::support::wire::http::{AWKWARD, segment};
use crate::support::{GOD_TOKEN, Site};

dialogues!(
    a_message_keeps_its_id_time_and_headers_on_each_delivery,
    every_message_has_an_id_of_its_own,
    a_cloud_event_keeps_its_attributes,
    forged_and_unsound_headers_are_refused_by_name,
    headers_may_reach_their_limits,
    a_question_and_its_reply_have_headers,
    events_show_the_envelope_only_if_asked,
);

fn a_message_keeps_its_id_time_and_headers_on_each_delivery(site: &Site) {
    let (mut http, before) = (site.http(), SystemTime::now() - Duration::from_secs(1));
    let line = format!(
        "POST /v1/queues/q/messages?header.{0}={0}&priority=1&header.Empty=",
        segment(AWKWARD)
    );
    let fields = [
        "Quintet-Header-Service: größe",
        "Quintet-Header-List: a",
        "quintet-header-list: b",
        "X-Other: no",
    ];
    let answer = http.call(&line, &fields, "body").ok();
    let first = http.take("q", "lease=1h");
    assert_eq!(answer, json!({ "accepted": 1, "rejected": 0, "message_id": first[0].message_id }));
    let expected = json!({
        AWKWARD: AWKWARD, "Empty": "", "service": "größe", "list": "a, b",
        "quintet.source.protocol": "http", "quintet.source.user": "anonymous",
        "quintet.source.address": if site.is_on_tcp() { "127.0.0.1" } else { "unix" },
    });
    assert_eq!(json!(first[0].headers), expected);
    assert!(
        (before..=SystemTime::now()).contains(&humantime::parse_rfc3339(&first[0].time).unwrap())
    );
    http.settle("q", "nack", &first);
    assert_eq!(site.http().peek("q")[0].identity(), first[0].identity());
    let second = site.http().take("q", "lease=1h");
    assert_eq!(second[0].identity(), first[0].identity());
    assert_ne!(second[0].id, first[0].id);
    http.settle("q", "nack", &second);
    site.tinymq().expect_get("q", "body");
}

fn every_message_has_an_id_of_its_own(site: &Site) {
    let mut http = site.http();
    for queue in ["a", "b"] {
        http.post(&format!("/v1/queues/{queue}/batch?header.n=1"), "x\nx\nx").ok();
        (0..2).for_each(|_| site.tinymq().put("L1", queue, "x"));
    }
    let shown = [http.peek("a"), http.peek("b")].concat();
    let taken = [http.take("a", "max=9"), http.take("b", "max=9")].concat();
    assert!(
        shown
            .iter()
            .map(|message| message.identity())
            .eq(taken.iter().map(|message| message.identity()))
    );
    assert_eq!(BTreeSet::from_iter(taken.iter().map(|message| &message.message_id)).len(), 10);
    assert_eq!(
        Vec::from_iter(taken[..5].iter().map(|message| message.headers.len())),
        [4, 4, 4, 0, 0]
    );
}

fn a_cloud_event_keeps_its_attributes(site: &Site) {
    let (mut http, parent) =
        (site.http(), "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-00");
    let trace = format!("traceparent: {parent}");
    let fields =
        ["Content-Type: text/xml", "CE-Id: 7", "ce-type: a%20b", "tracestate: k=v", &trace];
    http.call("POST /v1/queues/q/messages", &fields, "<a/>").ok();
    http.call("POST /v1/queues/q/messages", &fields[..1], "<a/>").ok();
    let taken = http.take("q", "max=2");
    let expected = json!({
        "content-type": "text/xml", "ce-id": "7", "ce-type": "a%20b", "traceparent": parent, "tracestate": "k=v",
    });
    assert_eq!([taken[0].own_headers(), taken[1].own_headers()], [expected, json!({})]);
}

fn forged_and_unsound_headers_are_refused_by_name(site: &Site) {
    let mut http = site.http();
    let many = Vec::from_iter((0..257).map(|n| format!("header.h{n:03}=x"))).join("&");
    let large = format!("Quintet-Header-Large: {}", "x".repeat(65_532));
    for action in ["messages", "batch", "query"] {
        for (query, fields, cause) in [
            ("header.quintet.source.user=root", &[][..], "\"quintet.source.user\""),
            ("header%2EQuinTet%2Ex=1", &[], "\"QuinTet.x\""),
            ("", &["Quintet-Header-QUINTET.dead.queue: q"], "\"quintet.dead.queue\""),
            ("header.=1", &[], "empty"),
            ("header.a=1&header.a=2", &[], "\"a\": it is given twice"),
            ("header.a=1", &["Quintet-Header-A: 2"], "\"a\": it is given twice"),
            ("header.a=%FF", &[], "\"a\": it is not UTF-8"),
            ("header.a=1&headers.b=2", &[], "headers.b"),
            (&many, &[], "\"h256\": a message may have 256 headers"),
            ("", &[&large], "\"large\": a message may have 64 KiB"),
        ] {
            http.call(&format!("POST /v1/queues/q/{action}?{query}"), fields, "x")
                .fails(400, cause);
        }
    }
    http.post("/v1/queues/q/take?header.a=1", "").fails(400, "header.a");
    assert_eq!(http.counts("q"), [0, 0, 0]);
}

fn headers_may_reach_their_limits(site: &Site) {
    let (mut http, value) = (site.http(), "v".repeat(252));
    let fields = Vec::from_iter((0..256).map(|n| format!("Quintet-Header-h{n:03}: {value}")));
    let fields = Vec::from_iter(fields.iter().map(String::as_str));
    http.call("POST /v1/queues/q/batch", &fields, "a\nb").ok();
    let expected = Value::from_iter((0..256).map(|n| (format!("h{n:03}"), &*value)));
    assert_eq!(
        Vec::from_iter(http.take("q", "max=2").iter().map(|taken| taken.own_headers())),
        vec![expected; 2]
    );
}

fn a_question_and_its_reply_have_headers(site: &Site) {
    let (mut asker, mut worker) = (site.http(), site.http());
    asker.send(crate::support::wire::http::request("POST /v1/queues/q/query?header.a=1", &[], "?"));
    let question = worker.take("q", "wait=1h").remove(0);
    assert_eq!(
        (question.own_headers(), &*question.headers["quintet.source.protocol"]),
        (json!({ "a": "1" }), "http")
    );
    let answer = worker
        .post(&format!("/v1/queues/{}/messages?header.b=2", question.reply_to.unwrap()), "!")
        .ok();
    let reply = asker.answer().messages().remove(0);
    assert_eq!(
        (reply.own_headers(), &answer["message_id"]),
        (json!({ "b": "2" }), &json!(reply.message_id))
    );
}

fn events_show_the_envelope_only_if_asked(site: &Site) {
    let god = format!("Authorization: Bearer {GOD_TOKEN}");
    let (mut bare, mut whole) =
        (site.events("r", &[&god]), site.events_with("r", "?envelope=true", &[&god]));
    let mut next =
        || serde_json::from_str::<Value>(whole.event().strip_prefix("data: ").unwrap()).unwrap();
    let line = format!("POST /v1/rooms/r/messages?header.a={}", segment(AWKWARD));
    let answer = site.http().call(&line, &[&god], "hi").ok();
    assert_eq!(bare.event(), "data: hi");
    drop(bare);
    let event = next();
    assert_eq!([&event["message_id"], &event["body"]], [&answer["message_id"], &json!("hi")]);
    assert_eq!(
        [&event["headers"]["a"], &event["headers"]["quintet.source.user"]],
        [AWKWARD, "(god)"]
    );

    // Long enough to go out in parts, with characters across their edges.
    for body in [String::new(), "\"日本\n".repeat(20_000)] {
        site.http().call(&line, &[&god], &body).ok();
        assert!(next()["body"] == body);
    }
    site.god_in("r").ok(crate::support::wire::minimonkey::PUBLISH, [0xFF, 0]);
    let event = next();
    assert_eq!([&event["body_base64"], &event["headers"]], [&json!("/wA="), &json!({})]);
    assert_ne!(event["message_id"], answer["message_id"]);
    site.http().call("GET /v1/rooms/r/events?envelop=true", &[&god], "").fails(400, "envelop");
}
