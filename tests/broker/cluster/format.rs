//! What the broker keeps in NATS.

use rustix::process::Signal;
use serde_json::Value;

use super::{JOURNAL, start};
use crate::support::wire::http::bodies;
use crate::support::wire::minimonkey::{Dialect, LOGIN, PUBLISH};
use crate::support::{Broker, Cluster, Launch, Nats, Site, Transport, eventually};

/// Changes a stream's stamp through JetStream's API.
fn stamp(nats: &Nats, stream: &str, format: &str) {
    let mut config = nats.stream(stream).0["config"].take();
    config["metadata"]["quintet.format"] = format.into();
    let reply = nats.request(0, &format!("STREAM.UPDATE.{stream}"), &config.to_string());
    assert_eq!(reply["config"]["metadata"]["quintet.format"], format, "{reply}");
}

#[test]
#[ignore = "needs nats-server"]
fn a_newer_format_is_refused_and_left_alone() {
    let mut cluster = start(1, "");
    cluster.http().put("q", "kept");
    cluster.remove(0).stop();
    for stream in [JOURNAL, "quintet_access"] {
        let format =
            || cluster.nats.stream(stream).0["config"]["metadata"]["quintet.format"].take();
        assert_eq!(format(), "3");
        stamp(&cluster.nats, stream, "4");
        cluster.launch().args("--log-level error").run().expect_complaint("format");
        assert_eq!(format(), "4");
        stamp(&cluster.nats, stream, "3");
    }
    cluster.add(1);
    assert_eq!(cluster.http().drain("q"), ["kept"]);
}

/// The fixture is a server's store as the first release left it. It must never be written anew.
fn format_1(config: &str) -> Nats {
    let mut nats = Nats::start_with(1, config);
    nats.kill(0);
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/cluster-format-1/jetstream");
    assert!(Launch::tool("cp").arg("-r").arg(fixture).arg(nats.store(0)).run().status.success());
    nats.restart();
    nats
}

fn formats(nats: &Nats) -> [Value; 2] {
    [JOURNAL, "quintet_access"]
        .map(|stream| nats.stream(stream).0["config"]["metadata"]["quintet.format"].take())
}

#[test]
#[ignore = "needs nats-server"]
fn streams_of_format_1_open_whole() {
    expect_fixture(format_1(""));
}

/// Otherwise a `max_bytes` would have JetStream delete confirmed messages.
#[test]
#[ignore = "needs nats-server"]
fn neither_a_new_journal_nor_a_migrated_one_discards_old_records() {
    for cluster in [start(1, ""), Cluster::on(format_1(""), Transport::Unix, 1, "")] {
        assert_eq!(cluster.nats.stream(JOURNAL).0["config"]["discard"], "new");
    }
}

/// A migration's steps are the two stamps.
#[test]
#[ignore = "needs nats-server"]
fn a_migration_that_was_killed_between_its_steps_is_finished() {
    let nats = format_1("");
    let mut updates = nats.subscribe(0, "$JS.API.STREAM.UPDATE.*");
    let mut replica = Launch::serve(Transport::Unix).args(&nats.flags()).spawn();
    while !updates.read_line("\r\n").starts_with("MSG ") {}
    replica.stop_with(Signal::KILL);
    stamp(&nats, JOURNAL, "3");
    stamp(&nats, "quintet_access", "1");
    expect_fixture(nats);
}

#[test]
#[ignore = "needs nats-server"]
fn a_new_replica_stays_unready_while_one_of_format_1_is_alive() {
    let nats = format_1("");
    let mut replica = Launch::serve(Transport::Unix).args(&nats.flags()).spawn();
    let mut old = nats.subscribe(0, "unused");
    eventually("the complaint", || {
        // Its id, its time, and no slots.
        old.send(b"PUB quintet.heartbeat 3\r\n\x07\x01\x00\r\n");
        replica.log().contains("replicas of format 1 are running; stop all of them")
    });
    assert!(!replica.has_exited() && Site::from_log(&replica.log()).is_none());
    assert_eq!(formats(&nats), ["1", "1"]);
    Broker::once_ready(replica).stop();
    assert_eq!(formats(&nats), ["3", "3"]);
}

#[test]
#[ignore = "needs nats-server"]
fn a_missing_permission_is_named_before_anything_changes() {
    let denied = "$JS.API.STREAM.UPDATE.quintet_access";
    let nats = format_1(&format!(
        "authorization {{ users: [{{ user: u, password: p, permissions: {{ publish: {{ deny: ['{denied}'] }} }} }}] }}\nno_auth_user: u"
    ));
    let replica = Launch::serve(Transport::Unix).args(&nats.flags()).spawn();
    eventually("the complaint", || {
        replica.log().lines().any(|line| line.contains(denied) && line.contains("cannot upgrade"))
    });
    assert_eq!(formats(&nats), ["1", "1"]);
}

fn expect_fixture(nats: Nats) {
    let cluster = Cluster::on(nats, Transport::Unix, 1, "");
    assert_eq!(formats(&cluster.nats), ["3", "3"]);

    let mut http = cluster.http();
    let jobs = http.take("jobs", "max=9");
    assert_eq!(bodies(&jobs), ["urgent", "leased", "plain"]);
    assert_eq!(jobs[1].attempts, 2);
    assert_eq!(http.counts("jobs"), [0, 0, 1]);
    cluster.await_dropped("expired", 1);
    assert_eq!(http.drain("parts"), ["0123456789".repeat(300)]);
    let mut reader = cluster.tinymq();
    reader.expect_get("read", "twice");
    reader.expect_get("read", "twice");
    reader.expect_empty("read");

    let mut subscriber = cluster.subscriber("archive");
    cluster.user_in("writer", "news").ok(PUBLISH, "forwarded");
    subscriber.expect_delivery("archive", "forwarded");
    cluster.minimonkey(Dialect::LittleEndian).fails(LOGIN, "gone");
}

/// Older servers would take that for a purge of everything.
#[test]
#[ignore = "needs nats-server"]
fn a_new_journal_is_never_purged_up_to_its_first_record() {
    let cluster = start(1, "");
    let mut purges = cluster.nats.subscribe(0, "$JS.API.STREAM.PURGE.*");
    let mut http = cluster.http();
    assert!(http.take("q", "wait=700ms").is_empty());
    http.put("q", "a");
    while !purges.read_line("\r\n").starts_with("MSG ") {}
    let purge: Value = serde_json::from_str(&purges.read_line("\r\n")).unwrap();
    assert_eq!(purge["seq"], 2);
}
