//! Routes, policies and hooks whose queues have different owners.

use super::{Files, NOTHING, claim, start};
use crate::support::Cluster;
use crate::support::wire::http::bodies;
use crate::support::wire::minimonkey::PUBLISH;

/// Each of the queues has a replica of its own, and the last replica has none.
fn spread(config: &str, script: &str, queues: [&str; 2]) -> Cluster {
    let files = Files::new();
    let (config, script) = (files.write("quintet.toml", config), files.write("hooks.luau", script));
    let cluster = start(3, &format!("--config {config} --hooks {script}"));
    claim(&cluster, 0, queues[0]);
    claim(&cluster, 1, queues[1]);
    cluster
}

#[test]
#[ignore = "needs nats-server"]
fn a_route_reaches_each_destination_once() {
    let config = "route = [{ from = 'queue:in', to = ['queue:a', 'room:r'] },
        { from = 'room:r', to = ['queue:a', 'queue:b'] }]";
    let cluster = spread(config, "", ["a", "b"]);
    let mut subscriber = cluster.subscriber("r");
    for (replica, body) in cluster.replicas.iter().zip(["0", "1", "2"]) {
        replica.http().put("in", body);
        subscriber.expect_delivery("r", body);
    }
    for queue in ["in", "a", "b"] {
        assert_eq!(cluster.http().drain(queue), ["0", "1", "2"]);
    }
}

#[test]
#[ignore = "needs nats-server"]
fn one_full_target_refuses_the_send_for_all() {
    let config = "queue = [{ match = 'small', max_length = 1 }]
        route = [{ from = 'room:r', to = ['queue:large', 'queue:small'] }]";
    let cluster = spread(config, "", ["large", "small"]);
    let mut subscriber = cluster.subscriber("r");
    cluster.http().put("small", "old");
    for replica in &cluster.replicas {
        replica.god_in("r").fails(PUBLISH, "refused");
        replica.http().post("/v1/queues/small/messages", "refused").fails(429, "full");
    }
    let leased = cluster.http().take("small", "max=9&lease=1h");
    assert_eq!(bodies(&leased), ["old"]);
    assert_eq!(cluster.http().settle("small", "ack", &leased), 1);
    cluster.replicas[2].god_in("r").ok(PUBLISH, "fits");
    subscriber.expect_delivery("r", "fits");
    for queue in ["large", "small"] {
        assert_eq!(cluster.http().drain(queue), ["fits"]);
    }
}

#[test]
#[ignore = "needs nats-server"]
fn a_dead_letter_moves_to_another_owner() {
    let config = "queue = [{ match = 'jobs', max_attempts = 2, dead_letter = 'dead' }]";
    let cluster = spread(config, "", ["jobs", "dead"]);
    let mut http = cluster.replicas[2].http();
    http.put("jobs", "poison");
    for _ in 0..2 {
        let leased = http.take("jobs", "lease=1h");
        assert_eq!(http.settle("jobs", "nack", &leased), 1);
    }
    assert_eq!(bodies(&http.take("dead", "max=9&wait=1h")), ["poison"]);
    cluster.await_metric("quintet_messages_dead_lettered_total", 1);
    assert_eq!([http.drain("jobs"), http.drain("dead")], [NOTHING; 2]);
}

#[test]
#[ignore = "needs nats-server"]
fn each_hook_runs_once_for_a_message() {
    let script = "
        function on_send(msg)
            if msg.body == 'bad' then return false, 'not that' end
            if msg.name == 'in' then msg.name = 'jobs'; msg.body ..= '!' end
        end
        function on_deliver(msg, conn)
            if conn.protocol == 'tinymq' then quintet.send('audit', 'read ' .. msg.body) end
        end
        function on_drop(msg, reason) quintet.send('audit', reason .. ' ' .. msg.body) end";
    let cluster = spread("", script, ["jobs", "audit"]);
    let (mut http, mut tinymq) = (cluster.replicas[2].http(), cluster.replicas[2].tinymq());
    http.post("/v1/queues/jobs/messages", "bad").fails(403, "not that");
    http.put("in", "a");
    tinymq.expect_get("jobs", "a!");
    cluster.await_depth("audit", 1);
    http.post("/v1/queues/in/messages?ttl=1ms", "b").ok();
    cluster.await_depth("audit", 2);
    assert_eq!(http.drain("audit"), ["read a!", "expired b!"]);
}
