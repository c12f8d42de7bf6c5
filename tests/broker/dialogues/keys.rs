//! Idempotency keys.

use serde_json::json;

use crate::support::wire::http::request;
use crate::support::{GOD_TOKEN, Site};

dialogues!(
    a_repeat_stores_nothing_and_gets_the_first_answer,
    a_key_belongs_to_one_user_and_one_queue,
    a_key_with_another_body_is_refused,
    concurrent_repeats_store_once,
    a_repeated_publish_is_heard_once,
);

fn a_repeat_stores_nothing_and_gets_the_first_answer(site: &Site) {
    let first = site.http().keyed("q/messages", "one", "a").ok();
    let batch = || {
        let fields = ["Idempotency-Key: many", "Content-Type: application/json"];
        site.http().call("POST /v1/queues/q/batch", &fields, "1\n{\n2\n").ok()
    };
    let answer = batch();
    assert_eq!([&answer["accepted"], &answer["errors"][0]["index"]], [2, 1]);
    let taken = site.http().take("q", "max=9");
    assert_eq!((taken.len(), &first["message_id"]), (3, &json!(taken[0].message_id)));
    assert_eq!([site.http().keyed("q/messages", "one", "a").ok(), batch()], [first, answer]);
    assert_eq!(site.http().counts("q"), [0, 0, 0]);
    assert_eq!(site.metric("quintet_messages_received_total"), 3);
    assert_eq!(site.metric("quintet_repeated_sends_total"), 2);
}

fn a_key_belongs_to_one_user_and_one_queue(site: &Site) {
    let (mut http, god) = (site.http(), format!("Authorization: Bearer {GOD_TOKEN}"));
    http.keyed("q/messages", "k", "a").ok();
    http.keyed("other/messages", "k", "b").ok();
    http.call("POST /v1/queues/q/messages", &[&god, "Idempotency-Key: k"], "c").ok();
    http.keyed("q/messages", "K", "d").ok();
    assert_eq!([http.drain("q").concat(), http.drain("other").concat()], ["acd", "b"]);
}

fn a_key_with_another_body_is_refused(site: &Site) {
    site.http().keyed("q/messages", "k", "a\nb").ok();
    site.http().keyed("q/messages", "k", "a\nc").fails(422, "different body");
    site.http().keyed("q/batch", "k", "a\nb").fails(422, "different body");
    site.http().keyed("q/batch", "", "a").fails(400, "empty");
    let twice = ["Idempotency-Key: a", "Idempotency-Key: b"];
    site.http().call("POST /v1/queues/q/batch", &twice, "a").fails(400, "twice");
    assert_eq!(site.http().drain("q"), ["a\\nb"]);
}

fn concurrent_repeats_store_once(site: &Site) {
    let mut senders = Vec::from_iter((0..9).map(|_| site.http()));
    for key in 0..20 {
        let send =
            request("POST /v1/queues/q/messages", &[&format!("Idempotency-Key: {key}")], "a");
        senders.iter_mut().for_each(|sender| _ = sender.send(&send));
        let answers = Vec::from_iter(senders.iter_mut().map(|sender| sender.answer().ok()));
        assert_eq!(answers, vec![answers[0].clone(); 9]);
    }
    assert_eq!(site.http().counts("q"), [20, 0, 0]);
}

fn a_repeated_publish_is_heard_once(site: &Site) {
    let god = format!("Authorization: Bearer {GOD_TOKEN}");
    let mut events = site.events("r", &[&god]);
    for key in ["a", "a", "a", "b"] {
        site.http()
            .call("POST /v1/rooms/r/messages", &[&god, &format!("Idempotency-Key: {key}")], key)
            .ok();
    }
    assert_eq!([events.event(), events.event()], ["data: a", "data: b"]);
}
