//! While NATS is out of reach.

use super::{claim, start};
use crate::support::wire::minimonkey::PUBLISH;
use crate::support::wire::{lineup, msglite};
use crate::support::{Broker, GOD_TOKEN, Launch, Nats, Site, Transport, eventually, wait_for};

const REASON: &str = "the cluster is out of reach";

#[track_caller]
fn await_unready(replica: &Site) {
    eventually("readiness to blame NATS", || {
        let answer = replica.get("/readyz");
        answer.status == 503 && answer.body.contains("NATS")
    });
    assert_eq!(replica.get("/healthz").status, 200);
}

#[test]
#[ignore = "needs nats-server"]
fn replicas_refuse_work_in_an_outage_and_recover_by_themselves() {
    let mut cluster = start(2, "");
    claim(&cluster, 0, "default");
    cluster.http().put("default", "before");
    let mut subscriber = cluster.subscriber("news");
    cluster.await_metric("quintet_cluster_connected", 2);

    cluster.nats.kill(0);
    // The owner still has its lease, and must not confirm on the strength of that.
    cluster.replicas[0].http().post("/v1/queues/default/messages", "unsure").fails(503, "");
    let god = format!("Authorization: Bearer {GOD_TOKEN}");
    for replica in &cluster.replicas {
        await_unready(replica);
        let mut http = replica.http();
        http.post("/v1/queues/default/messages", "refused").fails(503, REASON);
        http.post("/v1/queues/default/take", "").fails(503, REASON);
        http.call("POST /v1/rooms/news/messages", &[&god], "refused").fails(503, REASON);
        replica.lineup().send(lineup::push(1, "refused")).expect(format!("-{REASON}\r\n"));
    }
    assert_eq!(cluster.metric("quintet_cluster_connected"), 0);
    assert_eq!(cluster.metric("quintet_cluster_owned_slots"), 0);
    subscriber.expect_closed();
    cluster.await_disconnects("cluster", 1);
    let (mut sender, mut logger) = (cluster.msglite(), cluster.connect("syslog"));
    sender.send(msglite::message(3600, "held", "back")).expect_silence(100);
    logger.send("<1>held back\n").expect_silence(100);

    cluster.nats.restart();
    for replica in &cluster.replicas {
        eventually("readiness", || replica.get("/readyz").status == 200);
    }
    cluster.http().put("default", "after");
    let mut kept = cluster.http().drain("default");
    kept.retain(|body| body != "unsure");
    assert_eq!(kept, ["before", "after"]);
    cluster.msglite().ready("held").expect_delivery("held", "back");
    cluster.msglite().ready("syslog").expect_delivery("syslog", "<1>held back");
    let mut subscriber = cluster.subscriber("news");
    cluster.god_in("news").ok(PUBLISH, "again");
    subscriber.expect_delivery("news", "again");
}

#[test]
#[ignore = "needs nats-server"]
fn a_replica_that_starts_before_nats_joins_later() {
    let mut nats = Nats::start(1);
    nats.kill(0);
    let process = Launch::serve(Transport::Unix).args(&nats.flags()).spawn();
    let so_far = || Site::from_log(&(process.log() + "ready")).unwrap();
    let early = wait_for("a listener", || Some(so_far()).filter(|s| !s.listeners().is_empty()));
    await_unready(&early);
    assert_eq!(so_far().listeners(), ["ops"]);

    nats.restart();
    let replica = Broker::once_ready(process);
    eventually("readiness", || replica.get("/readyz").status == 200);
    replica.http().put("q", "hi");
    assert_eq!(replica.http().drain("q"), ["hi"]);
}
