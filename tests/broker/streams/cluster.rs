//! What a cluster adds to streams: takeovers, a shared store, and damage to that.

use crate::support::files::Files;
use crate::support::streams::{
    append, append_by, describe, expect_history, expect_taken, extent, offsets, page, read, reader,
    stream,
};
use crate::support::{Broker, Cluster, Launch, Nats, Transport, eventually, numbered, wait_for};

const JOURNAL: &str = "quintet_journal";

fn start(nats: Nats, replicas: usize, files: &Files) -> Cluster {
    let flags = format!("--config {}", files.path("quintet.toml"));
    Cluster::on(nats, Transport::Unix, replicas, &flags)
}

fn owner(cluster: &Cluster) -> usize {
    wait_for("an owner of the stream", || {
        cluster.replicas.iter().position(|it| it.metrics().contains("quintet_stream_bytes{"))
    })
}

#[test]
#[ignore = "needs nats-server"]
fn offsets_go_on_across_takeovers_and_a_whole_restart() {
    let files = Files::new(stream("") + &reader("r", ""));
    let mut cluster = start(Nats::start(1), 3, &files);
    let mut next = 0;
    for (end, batch) in [(Broker::kill as fn(Broker), 2000), (Broker::stop, 30)] {
        append_by(&cluster, next..next + 6000, batch);
        next += 6000;
        end(cluster.remove(owner(&cluster)));
        expect_history(&cluster, 0..next);
    }
    cluster.remove(0).stop();
    cluster.add(2);
    append(&cluster, next..next + 1);
    expect_taken(&cluster, "r", 0..next + 1);
}

#[test]
#[ignore = "needs nats-server"]
fn history_gives_way_to_a_queue_on_another_replica() {
    let files = Files::new(stream(""));
    let cluster = start(Nats::with_store("16MB"), 2, &files);
    append(&cluster, 0..500_000);
    let before = extent(&cluster);
    assert!(before.start > 0);
    let size = describe(&cluster)["bytes"].as_u64().unwrap();
    cluster.replicas.iter().for_each(|it| it.await_metric("quintet_spare_history_bytes", size));
    numbered::send(&cluster.replicas[1 - owner(&cluster)], "jobs", 0..4000);
    assert!(extent(&cluster).start > before.start);
    expect_history(&cluster, extent(&cluster).start..500_000);
}

#[test]
#[ignore = "needs nats-server"]
fn a_block_that_the_store_has_lost_costs_only_itself() {
    let files = Files::new(stream("") + &reader("r", ""));
    let mut cluster = start(Nats::start(1), 1, &files);
    append(&cluster, 0..10_000);
    let api = |cluster: &Cluster, action, body: &str| {
        cluster.nats.request(0, &format!("STREAM.MSG.{action}.{JOURNAL}"), body)
    };
    let last = cluster.nats.stream(JOURNAL).0["state"]["last_seq"].as_u64().unwrap();
    let size = |record| {
        let stored = api(&cluster, "GET", &format!(r#"{{"seq":{record}}}"#));
        stored["message"]["data"].as_str().map_or(0, str::len)
    };
    let block = (1..=last).max_by_key(|&record| size(record)).unwrap();
    assert_eq!(api(&cluster, "DELETE", &format!(r#"{{"seq":{block}}}"#))["success"], true);

    let kept = offsets(&read(&cluster, ""));
    assert!((8000..10_000).contains(&kept.len()));
    assert_eq!(page(&cluster, "where=nowhere")["damaged"], 10_000 - kept.len());
    eventually("its name", || cluster.replicas[0].process.log().contains("history is damaged"));

    cluster.remove(0).stop();
    let salvage = format!("salvage --cluster nats://{}", cluster.nats.address(0));
    assert!(Launch::quintet(&salvage).run().status.success());
    cluster.add(1);
    expect_taken(&cluster, "r", kept.iter().copied());
    cluster.await_dropped("damaged", (10_000 - kept.len()) as u64);
}
