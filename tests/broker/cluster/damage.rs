//! Records that one copy of the journal has lost, or that all have.

use std::fs;

use rustix::process::Signal;

use super::rig::Rig;
use super::{JOURNAL, claim, expect_all, expect_next, send, start};
use crate::support::numbered::body;
use crate::support::{Cluster, Launch, eventually, patiently};

const DAMAGED: &str = "quintet_cluster_damaged_slots";

/// Flips a byte in the middle of each of a stopped node's block files.
fn flip_bytes(rig: &Rig, node: usize) {
    let blocks = rig.nats.store(node).join("jetstream/$G/streams").join(JOURNAL).join("msgs");
    let files = fs::read_dir(blocks).unwrap().map(|file| file.unwrap().path());
    let mut flipped = 0;
    for path in files.filter(|path| path.extension().is_some_and(|it| it == "blk")) {
        let mut bytes = fs::read(&path).unwrap();
        let middle = bytes.len() / 2;
        bytes.get_mut(middle).into_iter().for_each(|byte| (*byte, flipped) = (!*byte, flipped + 1));
        fs::write(path, bytes).unwrap();
    }
    assert!(flipped > 0);
}

#[test]
#[ignore = "needs nats-server"]
fn a_flipped_byte_in_one_copy_loses_nothing() {
    const MESSAGES: usize = 20_480;
    let mut rig = Rig::start("");
    rig.lead_from(0);
    claim(&rig, 0, "q");
    send(&rig.replicas[0], "q", 0..MESSAGES);
    rig.nats.stop_with(1, Signal::TERM);
    flip_bytes(&rig, 1);
    rig.nats.restart();
    for _ in 0..5 {
        rig.await_health();
        let owner = rig.owner("q");
        rig.remove(owner).stop();
        rig.start_replica(owner);
        patiently("the handover", || {
            rig.metric("quintet_queue_depth{queue=\"q\"}") == MESSAGES as u64
        });
    }
    expect_all(&rig, "q", 0..MESSAGES);
    assert_eq!(rig.metric("quintet_messages_dropped_total") + rig.metric(DAMAGED), 0);
}

fn salvage(cluster: &Cluster) -> String {
    let exit =
        Launch::quintet(&format!("salvage --cluster nats://{}", cluster.nats.address(0))).run();
    assert!(exit.status.success(), "{exit:?}");
    exit.stdout
}

fn last_record(cluster: &Cluster) -> u64 {
    cluster.nats.stream(JOURNAL).0["state"]["last_seq"].as_u64().unwrap()
}

fn delete(cluster: &Cluster, record: u64) {
    let api = format!("STREAM.MSG.DELETE.{JOURNAL}");
    assert_eq!(cluster.nats.request(0, &api, &format!(r#"{{"seq":{record}}}"#))["success"], true);
}

#[track_caller]
fn expect_refusals(cluster: &Cluster) {
    cluster.await_metric(DAMAGED, 1);
    for replica in &cluster.replicas {
        let mut http = replica.http();
        let answer = http.post("/v1/queues/q/messages", "refused").fails(503, "quintet salvage");
        assert_eq!(answer.json["outcome"], "not_stored");
        http.post("/v1/queues/q/take", "").fails(503, "quintet salvage");
        http.put("other", "served");
        assert_eq!(http.drain("other"), ["served"]);
    }
}

#[test]
#[ignore = "needs nats-server"]
fn a_slot_with_a_gap_refuses_service_until_it_is_salvaged() {
    // The first record that is needed, one in the middle, and the last commit.
    for lost in 0..3 {
        let mut cluster = start(1, "");
        let records = ["a", "b", "c"].map(|body| {
            cluster.http().put("q", body);
            last_record(&cluster)
        });
        assert_eq!(salvage(&cluster), "salvaged 0 of 1 slot\n");
        cluster.remove(0).stop();
        delete(&cluster, records[lost]);
        cluster.add(2);
        expect_refusals(&cluster);
        cluster.await_metric("quintet_cluster_unowned_slots", 0);
        let holder = usize::from(cluster.replicas[1].metric(DAMAGED) == 1);
        cluster.remove(holder).stop();
        expect_refusals(&cluster);

        let report = salvage(&cluster);
        assert!(report.contains("kept 2 messages, and passed over 1 gap and 0 cold"), "{report}");
        cluster.await_metric(DAMAGED, 0);
        let mut kept = vec!["a", "b", "c", "d"];
        kept.remove(lost);
        cluster.http().put("q", "d");
        cluster.remove(0).stop();
        cluster.add(1);
        assert_eq!(cluster.http().drain("q"), kept);
    }
}

#[test]
#[ignore = "needs nats-server"]
fn a_missing_cold_run_stops_its_slot_and_the_salvage_counts_its_messages() {
    const MESSAGES: usize = 6000;
    let mut cluster = start(1, "");
    send(&cluster, "q", 0..MESSAGES);
    eventually("runs", || cluster.metric("quintet_cold_messages") > 3000);
    cluster.remove(0).stop();
    let first = r#"{"seq":1,"next_by_subj":"quintet.journal.*.*"}"#;
    let run = cluster.nats.request(0, &format!("STREAM.MSG.GET.{JOURNAL}"), first);
    delete(&cluster, run["message"]["seq"].as_u64().unwrap());
    cluster.add(2);
    cluster.http().post("/v1/queues/q/take", "").fails(503, "quintet salvage");
    expect_refusals(&cluster);

    let report = salvage(&cluster);
    let lost = report.split(" cold").next().unwrap().rsplit(' ').next().unwrap().parse().unwrap();
    assert!((1..3000).contains(&lost), "{report}");
    cluster.await_depth("q", (MESSAGES - lost) as u64);
    eventually("service", || cluster.http().get("/v1/queues/q").status == 200);
    assert_eq!(cluster.http().peek("q")[0].body, body(lost).as_bytes());
    expect_next(&cluster, "q", lost..MESSAGES);
}

#[test]
#[ignore = "needs nats-server"]
fn a_salvage_creates_no_stream() {
    let cluster = start(0, "");
    let flags = format!("salvage --cluster nats://{}", cluster.nats.address(0));
    Launch::quintet(&flags).run().expect_complaint("there is no stream quintet_journal");
    Launch::quintet(&flags).args("--data-dir data").run().expect_complaint("either");
}
