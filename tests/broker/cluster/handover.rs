//! The moments between two owners.

use rustix::process::Signal;

use super::{claim, start};
use crate::support::eventually;
use crate::support::wire::http::request;

#[test]
#[ignore = "needs nats-server"]
fn a_replica_that_stops_says_goodbye() {
    let mut cluster = start(2, "");
    claim(&cluster, 0, "q");
    cluster.remove(0).stop();
    eventually("the goodbye", || cluster.replicas[0].process.log().contains("a replica has left"));
}

#[test]
#[ignore = "needs nats-server"]
fn a_consumer_that_gives_up_during_a_takeover_takes_nothing_with_it() {
    let mut cluster = start(2, "");
    claim(&cluster, 0, "default");
    cluster.replicas[1].http().put("default", "a\nb\nc");
    cluster.remove(0).kill();

    let (mut lineup, mut msglite, mut http) = (cluster.lineup(), cluster.msglite(), cluster.http());
    lineup.send("POP\r\n").half_close();
    msglite.send("< 1 default\r\n").half_close();
    http.send(request("POST /v1/queues/default/take?wait=1", &[], "")).half_close();
    lineup.expect("-the cluster is out of reach\r\n");
    msglite.expect_error();
    http.read_until_cut_off();
    cluster.await_depth("default", 3);
}

#[test]
#[ignore = "needs nats-server"]
fn a_replica_that_joins_again_loads_the_queues_that_were_left_for_it() {
    let mut cluster = start(2, "");
    let mut sleeper = cluster.remove(0);
    sleeper.process.pause();
    cluster.http().put("q", "a\nb");
    cluster.await_metric("quintet_cluster_replicas", 1);
    cluster.remove(0).stop();

    sleeper.process.signal(Signal::CONT);
    sleeper.await_depth("q", 2);
    assert_eq!(sleeper.http().drain("q"), ["a", "b"]);
}
