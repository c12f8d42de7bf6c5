//! What outlives every process, and what moves in from a single node.

use super::{Files, NOTHING, expect_all, send, start};
use crate::support::wire::http::bodies;
use crate::support::wire::minimonkey::Dialect::LittleEndian;
use crate::support::wire::minimonkey::*;
use crate::support::{Broker, Launch, Site, Transport, eventually};

fn fill(site: &Site) {
    let (mut http, mut tinymq) = (site.http(), site.tinymq());
    send(site, "numbered", 0..600);
    let leased = http.take("numbered", "max=3&lease=1h");
    assert_eq!(http.settle("numbered", "ack", &leased), 3);
    for (priority, body) in [(9, "last"), (1, "first"), (5, "second"), (5, "third")] {
        http.post(&format!("/v1/queues/ranked/messages?priority={priority}"), body).ok();
    }
    tinymq.put("L3", "visits", "hi");
    tinymq.expect_get("visits", "hi");
    // The visit is recorded after its reply, and before the next send is confirmed.
    tinymq.put("L1", "visits", "next");
    for target in ["lasting?ttl=1h", "brief?ttl=2s", "late?delay=1h", "soon?delay=1s"] {
        http.post(&format!("/v1/queues/{}", target.replace('?', "/messages?")), "hi").ok();
    }
    http.put("purged", "gone");
    http.call("DELETE /v1/queues/purged/messages", &[], "").ok();

    let mut god = site.god_in("news");
    god.ok(ADD_PUBLISH, "writer").ok(ADD_SUBSCRIBE, "reader").ok(LINK, "copies");
    god.ok(ADD_PUBLISH, "reader").ok(REVOKE_PUBLISH, "reader");
    god.ok(ADD_LOGIN, "banned").ok(REVOKE_LOGIN, "banned").ok(ADD_PUBLISH, "banned");
}

fn check(site: &Site) {
    let (mut http, mut tinymq) = (site.http(), site.tinymq());
    expect_all(site, "numbered", 3..600);
    http.post("/v1/queues/ranked/messages?priority=5", "new").ok();
    assert_eq!(http.drain("ranked"), ["first", "second", "third", "new", "last"]);
    ["hi", "hi", "next"].iter().for_each(|body| tinymq.expect_get("visits", body));
    tinymq.expect_empty("visits");
    let lasting = site.msglite().ready("lasting").expect_delivery("lasting", "hi");
    assert!((3500..=3600).contains(&lasting.timeout), "{lasting:?}");
    eventually("the brief message to expire", || http.counts("brief") == [0, 0, 0]);
    assert_eq!(http.counts("late"), [0, 0, 1]);
    assert_eq!(bodies(&http.take("soon", "wait=1h")), ["hi"]);
    assert_eq!(http.drain("purged"), NOTHING);

    site.minimonkey(LittleEndian).fails(LOGIN, "banned");
    let (mut reader, mut copies) = (site.user_in("reader", "news"), site.subscriber("copies"));
    reader.fails(PUBLISH, "x").ok(SUBSCRIBE, "tag");
    site.user_in("writer", "news").ok(PUBLISH, "hello");
    reader.expect_delivery("tag", "hello");
    copies.expect_delivery("copies", "hello");
}

#[test]
#[ignore = "needs nats-server"]
fn order_terms_and_rights_survive_a_stop_of_everything() {
    let mut cluster = start(3, "");
    fill(&cluster);
    cluster.replicas.drain(..).for_each(Broker::stop);
    cluster.nats.kill(0);
    cluster.nats.restart();
    cluster.add(2);
    check(&cluster);
}

#[test]
#[ignore = "needs nats-server"]
fn order_terms_and_rights_survive_a_kill_of_everything() {
    let mut cluster = start(3, "");
    fill(&cluster);
    cluster.nats.kill(0);
    cluster.replicas.drain(..).for_each(Broker::kill);
    cluster.nats.restart();
    cluster.add(2);
    check(&cluster);
}

#[test]
#[ignore = "needs nats-server"]
fn an_import_moves_a_data_directory_into_the_cluster_once() {
    let files = Files::new();
    let single = || Launch::serve(Transport::Unix).arg("--data-dir").arg(files.path("data"));
    let node = single().start();
    fill(&node);
    node.stop();

    let cluster = start(2, "");
    // One of the queues already has an owner, and a message.
    cluster.http().post("/v1/queues/numbered/messages?priority=0", "resident").ok();
    let import = || cluster.launch().arg("--cluster-import").arg(files.path("data")).start();
    import().stop();
    let _again = import();
    assert_eq!(bodies(&cluster.http().take("numbered", "")), ["resident"]);
    check(&cluster);
}

#[test]
#[ignore = "needs nats-server"]
fn an_import_refuses_a_directory_in_use_and_empties_one_that_is_not() {
    let (files, cluster) = (Files::new(), start(1, ""));
    let single = || Launch::serve(Transport::Unix).arg("--data-dir").arg(files.path("data"));
    let import = || cluster.launch().arg("--cluster-import").arg(files.path("data"));
    let node = single().start();
    node.http().put("q", "a\nb");
    import().args("--log-level error").run().expect_complaint("in use");
    node.stop();

    import().start().stop();
    assert_eq!(single().start().http().drain("q"), NOTHING);
    assert_eq!(cluster.http().drain("q"), ["a", "b"]);
}
