//! Policies that are stored at run time, and what their keys do to jobs.

use serde_json::json;

use crate::support::wire::http::{bodies, request};
use crate::support::{Site, eventually, takes_at_least};

dialogues!(
    keys_are_stored_changed_and_removed,
    a_bad_key_is_named_and_changes_nothing,
    a_paused_queue_accepts_and_gives_nothing,
    max_leased_caps_the_jobs_that_run,
    the_policy_s_lease_is_the_default_of_extend,
    a_job_can_be_given_up_or_postponed,
    an_expired_message_can_become_a_dead_letter,
    an_id_that_was_never_a_lease_is_pointed_out,
);

const POLICY: &str = "/v1/queues/q/policy";

fn keys_are_stored_changed_and_removed(site: &Site) {
    let none = json!({ "stored": {}, "file": {} });
    assert_eq!(site.http().get(POLICY).ok(), none);
    site.http().patch("q", json!({ "max_length": 1, "ttl": 90, "max_bytes": "1KiB" })).ok();
    site.http().patch("q", json!({ "max_bytes": null })).ok();
    let stored = json!({ "max_length": 1, "ttl": "1m 30s" });
    let shown = json!({ "max_length": 1, "ttl": "1m 30s", "stored": stored, "file": {} });
    assert_eq!(site.http().get(POLICY).ok(), shown);
    assert_eq!(site.http().patch("q", stored).ok(), shown);
    assert_eq!(site.http().get("/v1/queues").ok()["queues"][0]["name"], "q");

    site.http().put("q", "a");
    site.http().post("/v1/queues/q/messages", "b").fails(429, "full");
    assert_eq!(site.http().delete(POLICY).ok(), none);
    site.http().put("q", "b");
}

fn a_bad_key_is_named_and_changes_nothing(site: &Site) {
    let mut http = site.http();
    for (keys, cause) in [
        (json!({ "paused": true, "pause": true }), "pause: a policy has no such key"),
        (json!({ "paused": "yes" }), "paused: "),
        (json!({ "max_leased": 0 }), "max_leased: "),
        (json!({ "lease": "soon" }), "lease: "),
        (json!({ "dead_letter_expired": true }), "needs a dead_letter"),
        (json!({ "where": "a=b" }), "needs from"),
        (json!({ "from": "queue:other" }), "from: "),
        (json!([]), "expected a JSON object"),
    ] {
        http.patch("q", keys).fails(400, cause);
    }
    http.delete("/v1/queues/q/policy?key=ttl").fails(400, "");
    assert_eq!(http.get(POLICY).ok()["stored"], json!({}));
}

fn a_paused_queue_accepts_and_gives_nothing(site: &Site) {
    let (mut http, mut waiter) = (site.http(), site.http());
    http.patch("q", json!({ "paused": true })).ok();
    site.await_metric(r#"quintet_queue_paused{queue="q"}"#, 1);
    waiter.send(request("POST /v1/queues/q/take?wait=1h", &[], ""));
    site.await_waiters("q", 1);
    http.put("q", "a\nb");
    assert!(http.take("q", "lease=1h").is_empty());
    site.tinymq().expect_empty("q");
    assert_eq!(site.redis().send("LPOP q\r\n").read_line("\r\n"), "$-1");
    assert_eq!(bodies(&http.peek("q")), ["a", "b"]);

    site.http().patch("q", json!({ "paused": false })).ok();
    assert_eq!(bodies(&waiter.answer().messages()), ["a"]);
    site.await_metric(r#"quintet_queue_paused{queue="q"}"#, 0);
}

fn max_leased_caps_the_jobs_that_run(site: &Site) {
    let (mut http, mut waiter) = (site.http(), site.http());
    http.patch("q", json!({ "max_leased": 2 })).ok();
    http.put("q", "a\nb\nc\nd");
    let running = http.take("q", "lease=1h&max=9");
    assert_eq!(bodies(&running), ["a", "b"]);
    waiter.send(request("POST /v1/queues/q/take?wait=1h&lease=1h&max=9", &[], ""));
    site.await_waiters("q", 1);
    http.settle("q", "ack", &running[..1]);
    assert_eq!(bodies(&waiter.answer().messages()), ["c"]);
    assert_eq!(http.drain("q"), ["d"]);

    // A consumer that does not lease passes one that waits for the cap.
    for (count, (client, options)) in (1..).zip([(&mut waiter, "&lease=1h"), (&mut http, "")]) {
        client.send(request(&format!("POST /v1/queues/q/take?wait=1h{options}"), &[], ""));
        site.await_waiters("q", count);
    }
    site.http().put("q", "e");
    assert_eq!(bodies(&http.answer().messages()), ["e"]);
}

fn the_policy_s_lease_is_the_default_of_extend(site: &Site) {
    let mut http = site.http();
    http.patch("q", json!({ "lease": "100ms" })).ok();
    http.put("q", "a");
    let leased = http.take("q", "lease=1h");
    takes_at_least(100, || {
        http.settle("q", "extend", &leased);
        assert_eq!(bodies(&http.take("q", "wait=10s")), ["a"]);
    });
    assert_eq!(http.counts("q"), [0; 3]);
}

fn a_job_can_be_given_up_or_postponed(site: &Site) {
    let mut http = site.http();
    http.put("q", "dropped\nkept");
    let dropped = http.take("q", "lease=1h");
    assert_eq!(http.settle("q", "nack?dead=true", &dropped), 1);
    site.await_dropped("rejected", 1);

    http.patch("q", json!({ "dead_letter": "dead" })).ok();
    let mut job = http.take("q", "lease=1h");
    takes_at_least(100, || {
        http.settle("q", "nack?counted=false&delay=100ms", &job);
        job = http.take("q", "lease=1h&wait=10s");
    });
    assert_eq!(job[0].attempts, 1);
    let body = json!({ "ids": [job[0].id], "error": "no such user" }).to_string();
    http.post("/v1/queues/q/nack?dead=true&delay=1", &body).fails(400, "dead=true");
    http.post("/v1/queues/q/nack?dead=true", &body).ok();
    eventually("the dead letter", || http.counts("dead")[0] == 1);
    let mut dead = http.peek("dead").remove(0).headers;
    assert_eq!(dead["quintet.dead.reason"], "rejected");
    assert_eq!(dead["quintet.dead.error"], "no such user");
    assert!(dead["quintet.dead.time"] > job[0].time);

    http.post("/v1/queues/dead/move", "").ok();
    let home = http.peek("q").remove(0).headers;
    dead.insert("quintet.redriven".to_owned(), home["quintet.redriven"].clone());
    assert_eq!(home, dead);
    http.post("/v1/queues/q/move?to=other", "").ok();
    assert_eq!(http.post("/v1/queues/other/move", "").ok(), json!({ "moved": 0, "left": 1 }));
}

fn an_expired_message_can_become_a_dead_letter(site: &Site) {
    let mut http = site.http();
    http.patch("q", json!({ "ttl": "20ms", "dead_letter": "dead", "dead_letter_expired": true }))
        .ok();
    http.put("q", "late");
    let dead = http.take("dead", "wait=10s");
    assert_eq!(dead[0].headers["quintet.dead.reason"], "expired");
    eventually("the queue to forget it", || http.counts("q") == [0; 3]);
    site.await_dropped("expired", 0);
}

fn an_id_that_was_never_a_lease_is_pointed_out(site: &Site) {
    let mut http = site.http();
    http.put("q", "a");
    let peeked = http.peek("q").remove(0);
    let leased = http.take("q", "lease=1h");
    for id in [&peeked.id, &peeked.message_id, "nonsense"] {
        for (action, field) in [("ack", "ids"), ("nack", "ids"), ("extend", "ids"), ("take", "ack")]
        {
            let answer = http
                .post(&format!("/v1/queues/q/{action}"), json!({ field: [id] }).to_string())
                .ok();
            assert_eq!([&answer["settled"], &answer["stale"]], [0, 1]);
            assert!(answer["warning"].as_str().unwrap().contains("never a lease"), "{answer}");
        }
    }
    http.settle("q", "ack", &leased);
    let again = http.post("/v1/queues/q/ack", json!({ "ids": [leased[0].id] }).to_string());
    assert_eq!(again.ok(), json!({ "settled": 0, "stale": 1 }));
}
