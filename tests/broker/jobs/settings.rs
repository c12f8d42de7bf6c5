//! Stored policies beside the file, rights, limits, sinks and other replicas.

use std::thread;

use serde_json::json;

use crate::support::files::{Files, bearer, reload, start};
use crate::support::{Broker, Cluster, Destination, eventually};

#[test]
fn a_stored_key_wins_over_the_file_also_after_a_reload() {
    let files = Files::new("queue = [{ match = 'q*', max_length = 1, paused = true }]");
    let mut broker = files.serve().start();
    broker.http().patch("q", json!({ "max_length": 2 })).ok();
    files.write("quintet.toml", "queue = [{ match = 'q*', max_length = 9 }]");
    reload(&mut broker);
    let mut http = broker.http();
    http.put("q", "a\nb");
    http.post("/v1/queues/q/messages", "c").fails(429, "full");
    assert_eq!(http.drain("q"), ["a", "b"]);
}

#[test]
fn a_policy_gives_nobody_a_right() {
    let broker = start(
        "stream = [{ match = 'secrets' }]
         user = [
             { name = 'owner', token = 'o', admin = ['queue:q'], send = ['queue:dead'] },
             { name = 'worker', token = 'w', receive = ['queue:q'] },
         ]",
    );
    let call = |token, line: &str, body: &str| {
        let (method, rest) = line.split_once(' ').unwrap();
        broker.http().call(&format!("{method} /v1/queues/q/{rest}"), &[&bearer(token)], body)
    };
    call("w", "GET policy", "").ok();
    call("w", "PATCH policy", r#"{"paused":true}"#).fails(403, "admin");
    call("w", "DELETE policy", "").fails(403, "admin");
    call("w", &format!("DELETE messages/{}", "1".repeat(32)), "").fails(403, "admin");
    call("w", "DELETE messages?where=a", "").fails(403, "admin");
    call("o", &format!("GET messages/{}", "1".repeat(32)), "").fails(403, "receive");
    call("o", "PATCH policy", r#"{"from":"room:secrets"}"#)
        .fails(403, r#"receive on the room "secrets""#);
    call("o", "PATCH policy", r#"{"dead_letter":"other"}"#)
        .fails(403, r#"send on the queue "other""#);
    call("o", "PATCH policy", r#"{"dead_letter":"dead"}"#).ok();
}

#[test]
fn stored_policies_count_against_the_limits_and_can_always_be_changed() {
    let broker = Broker::start("--max-destinations 2");
    let mut http = broker.http();
    for queue in ["a", "b"] {
        http.patch(queue, json!({ "max_length": 1 })).ok();
    }
    http.patch("c", json!({ "max_length": 1 })).fails(429, "too many");

    let broker = Broker::start("--max-memory 2MiB --max-message 1KiB");
    let mut http = broker.http();
    let mut store = |number| http.patch(&format!("q{number}"), json!({ "max_length": 1 }));
    let refused = (0..5000).map(&mut store).find(|answer| answer.status != 200);
    refused.unwrap().fails(429, "memory");
    http.patch("q0", json!({ "max_length": 2 })).ok();
    http.delete("/v1/queues/q0/policy").ok();
}

#[test]
fn a_sink_gets_nothing_from_a_paused_queue() {
    let destination = Destination::accepting();
    let broker =
        start(&destination.sink("http", "format = 'body'").replace("queue:logs", "queue:logs*"));
    let mut http = broker.http();
    http.patch("logs1", json!({ "paused": true })).ok();
    http.put("logs1", "held");
    http.put("logs2", "free");
    destination.expect_lines(&["free"]);
    assert_eq!(http.counts("logs1"), [1, 0, 0]);
    http.delete("/v1/queues/logs1/policy").ok();
    destination.expect_lines(&["free", "held"]);
}

#[test]
fn a_table_that_never_applies_is_named() {
    for (kind, first, second, is_shadowed) in [
        ("queue", "*", "jobs", true),
        ("queue", "jobs", "jobs", true),
        ("queue", "jobs/*", "jobs/*/eu", true),
        ("stream", "logs*", "logs/web", true),
        ("queue", "jobs", "*", false),
        ("queue", "jobs/*", "*/eu", false),
    ] {
        let files =
            Files::new(format!("{kind} = [{{ match = '{first}' }}, {{ match = '{second}' }}]"));
        let warning = format!("never applies, since the one for \"{first}\"");
        let exit = files.check().run();
        assert!(exit.status.success(), "{exit:?}");
        assert_eq!(exit.stderr.contains(&warning), is_shadowed, "{exit:?}");
        assert_eq!(files.serve().start().process.log().contains("never applies"), is_shadowed);
    }
}

#[test]
fn the_log_tells_of_an_id_that_was_never_a_lease() {
    let broker = Broker::start("");
    broker.http().post("/v1/queues/q/ack", r#"{"ids":["7"]}"#).ok();
    eventually("the warning", || broker.process.log().contains("never a lease"));
}

#[test]
fn a_timer_fires_although_reloads_come_more_often() {
    let files = Files::new("hooks = 'hooks.luau'");
    files.write("hooks.luau", "quintet.every(2000, function() quintet.send('ticks', 'x') end)");
    let mut broker = files.serve().start();
    eventually("a tick", || {
        reload(&mut broker);
        !broker.http().take("ticks", "wait=500ms").is_empty()
    });
}

#[test]
fn a_batch_names_the_first_message_that_a_hook_let_through() {
    let files = Files::new("hooks = 'hooks.luau'");
    files.write("hooks.luau", "function on_send(msg) assert(msg.body ~= 'bad') end");
    let broker = files.serve().start();
    let answer = broker.http().post("/v1/queues/q/batch", "bad\nbad\ngood").ok();
    assert_eq!(answer["message_id"], broker.http().peek("q")[0].message_id);
}

mod cluster {
    use super::*;

    #[test]
    #[ignore = "needs nats-server"]
    fn changes_through_several_replicas_at_once_all_count() {
        let mut cluster = Cluster::start(3, 1, "");
        thread::scope(|scope| {
            for (replica, key) in
                cluster.replicas.iter().zip(["max_length", "max_attempts", "max_leased"])
            {
                let mut http = replica.http();
                scope.spawn(move || {
                    (1..=20).for_each(|it| _ = http.patch("q", json!({ key: it })).ok())
                });
            }
        });
        cluster.add(1);
        for replica in &cluster.replicas {
            let stored = &replica.http().get("/v1/queues/q/policy").ok()["stored"];
            assert_eq!(*stored, json!({ "max_length": 20, "max_attempts": 20, "max_leased": 20 }));
        }
    }
}
