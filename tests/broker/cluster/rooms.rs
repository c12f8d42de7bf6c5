//! Publications and rights across replicas.

use super::{MIB, start};
use crate::support::Nats;
use crate::support::wire::minimonkey::*;

/// How many of NATS's clients it has sent more than a mebibyte.
fn busy_connections(nats: &Nats) -> usize {
    let report = nats.monitor(0, "/connz");
    let connections = report["connections"].as_array().unwrap().iter();
    connections.filter(|connection| connection["out_bytes"].as_u64().unwrap() > MIB).count()
}

#[test]
#[ignore = "needs nats-server"]
fn publications_go_only_to_replicas_with_subscribers() {
    let (cluster, body) = (start(3, ""), [b'x'; 60_000]);
    let mut subscribers = [(); 2].map(|()| cluster.replicas[1].subscriber("news"));
    let _elsewhere = cluster.replicas[2].subscriber("other");
    let mut publisher = cluster.replicas[0].god_in("news");
    for _ in 0..40 {
        publisher.ok(PUBLISH, body);
        subscribers.iter_mut().for_each(|subscriber| _ = subscriber.expect_delivery("news", body));
    }
    assert_eq!(busy_connections(&cluster.nats), 1);
    cluster.await_metric("quintet_room_published_total{room=\"news\"}", 40);
    cluster.await_metric("quintet_room_delivered_total{room=\"news\"}", 80);
    assert_eq!(cluster.metric("quintet_messages_dropped_total"), 0);
}

#[test]
#[ignore = "needs nats-server"]
fn a_replica_that_joins_later_knows_the_subscribers_and_the_rights() {
    let mut cluster = start(1, "");
    let mut subscriber = cluster.subscriber("copies");
    cluster.god_in("news").ok(ADD_PUBLISH, "writer").ok(LINK, "copies");
    cluster.add(1);
    cluster.replicas[1].user_in("writer", "news").ok(PUBLISH, "hi");
    subscriber.expect_delivery("copies", "hi");
}

#[test]
#[ignore = "needs nats-server"]
fn a_change_of_rights_is_in_force_everywhere_once_it_is_confirmed() {
    let cluster = start(3, "");
    let mut gods = [(); 3].map(|()| cluster.god_in("news"));
    gods[0].ok(ADD_LOGIN, "user");
    let mut users = [(); 3].map(|()| cluster.user_in("user", "news"));
    for round in 0..30 {
        gods[round % 3].ok(ADD_PUBLISH, "user");
        users.iter_mut().for_each(|user| _ = user.ok(PUBLISH, "x"));
        gods[(round + 1) % 3].ok(REVOKE_PUBLISH, "user");
        users.iter_mut().for_each(|user| _ = user.fails(PUBLISH, "x"));
    }
}
