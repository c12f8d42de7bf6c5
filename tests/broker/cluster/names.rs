//! Names and prefixes keep things apart, whatever they would mean to NATS.

use super::{NOTHING, start};
use crate::support::wire::minimonkey::Dialect::LittleEndian;
use crate::support::wire::minimonkey::*;
use crate::support::{Launch, Transport};

const NAMES: [&str; 12] =
    ["a", "A", "a.b", "a.*", "a.>", "*", ">", "a b", "a..b", ".a.", "$JS.API.INFO", "größe"];

#[test]
#[ignore = "needs nats-server"]
fn a_queue_name_is_never_a_wildcard() {
    let mut cluster = start(2, "");
    for name in NAMES {
        cluster.replicas[0].tinymq().put("L1", name, name);
        cluster.replicas[1].tinymq().put("L1", name, name);
    }
    cluster.remove(0).stop();
    cluster.add(1);
    for name in NAMES {
        cluster.tinymq().expect_get(name, name);
        cluster.tinymq().expect_get(name, name);
        cluster.tinymq().expect_empty(name);
    }
}

#[test]
#[ignore = "needs nats-server"]
fn a_room_name_is_never_a_wildcard() {
    let cluster = start(2, "");
    let mut subscribers = NAMES.map(|name| cluster.replicas[0].subscriber(name));
    let mut publisher = cluster.replicas[1].god_in("a");
    // A stray copy from the first round would come before the second.
    for _ in 0..2 {
        for (name, subscriber) in NAMES.into_iter().zip(&mut subscribers) {
            publisher.ok(ENTER, name).ok(PUBLISH, name);
            subscriber.expect_delivery(name, name);
        }
    }
}

#[test]
#[ignore = "needs nats-server"]
fn brokers_with_different_prefixes_share_nothing() {
    let one = start(1, "--cluster-prefix a");
    let other = Launch::serve(Transport::Unix)
        .args(&one.nats.flags())
        .env("QUINTET_CLUSTER_PREFIX", "a_b-2")
        .start();
    one.http().put("q", "one");
    assert_eq!(other.http().drain("q"), NOTHING);
    other.http().put("q", "other");
    assert_eq!(one.http().drain("q"), ["one"]);
    assert_eq!(other.http().drain("q"), ["other"]);

    let mut subscriber = other.subscriber("news");
    one.god_in("news").ok(ADD_LOGIN, "guest").ok(PUBLISH, "one");
    other.minimonkey(LittleEndian).fails(LOGIN, "guest");
    other.god_in("news").ok(PUBLISH, "other");
    subscriber.expect_delivery("news", "other");

    assert_eq!([&*one, &*other].map(|site| site.metric("quintet_cluster_replicas")), [1, 1]);
    for name in ["a_journal", "a_access", "a_b-2_journal", "a_b-2_access"] {
        assert_eq!(one.nats.stream(name).0["config"]["num_replicas"], 1);
    }
}
