//! Slots that move to replicas with fewer.

use super::rig::Rig;
use super::traffic::{SEATS, Traffic};
use super::{claim, start};
use crate::support::{Cluster, patiently};

const REBALANCED: &str = "quintet_cluster_rebalanced_slots_total";

fn slots(cluster: &Cluster) -> Vec<u64> {
    cluster.replicas.iter().map(|replica| replica.metric("quintet_cluster_owned_slots")).collect()
}

#[test]
#[ignore = "needs nats-server"]
fn after_scaling_down_and_up_the_slots_even_out_and_no_request_fails() {
    let mut rig = Rig::start("");
    let queues = (1..24).map(|number| format!("q{number}")).chain(["default".to_owned()]);
    let queues = Vec::from_iter(queues);
    for queue in &queues {
        rig.http().post(&format!("/v1/queues/{queue}/messages?delay=1h"), "kept").ok();
    }
    let total = slots(&rig).iter().sum::<u64>();
    [2, 1].into_iter().for_each(|seat| rig.remove(seat).stop());
    patiently("one owner", || slots(&rig) == [total]);
    for queue in &queues {
        rig.http().call(&format!("DELETE /v1/queues/{queue}/messages"), &[], "").ok();
    }
    [1, 2].into_iter().for_each(|seat| rig.start_replica(seat));

    let traffic = Traffic::through(&rig, queues);
    patiently("even counts", || {
        let slots = slots(&rig);
        slots.iter().sum::<u64>() == total
            && slots.iter().all(|count| (total / 3..=total.div_ceil(3)).contains(count))
    });
    traffic.flow(&SEATS, 1500);
    assert_eq!(rig.metric(REBALANCED), total - slots(&rig)[0]);
    traffic.audit(&rig);
}

#[test]
#[ignore = "needs nats-server"]
fn a_slot_moves_with_its_leases_and_stays_while_a_reply_is_unwritten() {
    let mut cluster = start(1, "");
    claim(&cluster, 0, "default");
    let large = vec![b'x'; 1_000_000];
    cluster.lineup().push(1, &large);
    let mut stalled = cluster.lineup();
    stalled.send("POP\r\n").expect("$1000000\r\n");
    // This one costs more to move, so the other is tried first.
    let mut http = cluster.http();
    http.put("jobs", &super::lines(0..2000));
    let leased = [(); 2].map(|()| http.take("jobs", "max=1000&lease=1h"));
    cluster.add(1);

    patiently("a move", || cluster.metric(REBALANCED) == 1);
    assert_eq!([cluster.owner("default"), cluster.owner("jobs")], [0, 1]);
    assert_eq!(http.settle("jobs", "ack", &leased[0]), 1000);
    stalled.expect(&large);
    assert_eq!(http.counts("default"), [0, 0, 0]);
}
