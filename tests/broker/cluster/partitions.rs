//! Faults that leave JetStream its quorum, and some replicas apart.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use super::claim;
use super::rig::{NODES, Rig};
use super::traffic::{SEATS, Traffic};
use crate::support::wire::http::bodies;
use crate::support::wire::minimonkey::{ADD_PUBLISH, PUBLISH, REVOKE_LOGIN};
use crate::support::{Flow, patiently};

const CLAIMS: &str = "quintet_cluster_claims_total";

/// The second replica owns the queue. It and the third are confined to the two followers.
fn on_followers() -> (Rig, Traffic) {
    let rig = Rig::start("");
    rig.lead_from(0);
    NODES.into_iter().for_each(|seat| rig.put_on(seat, seat));
    claim(&rig, 1, "default");
    let traffic = Traffic::start(&rig);
    (rig, traffic)
}

#[test]
#[ignore = "needs nats-server"]
fn a_replica_that_cannot_reach_a_live_owner_moves_to_another_node() {
    for flow in [Flow::Cut, Flow::Stalled] {
        let (rig, traffic) = on_followers();
        let (claims, mut subscriber) = (rig.metric(CLAIMS), rig.replicas[1].subscriber("news"));
        rig.open_all();
        rig.nats.set_route(1, 2, flow);
        let fault = Instant::now();
        rig.replicas[2].god_in("news").ok(PUBLISH, "heard");
        subscriber.expect_delivery("news", "heard");
        traffic.recovers(&SEATS, fault);
        traffic.flow(&SEATS, 1500);
        assert_eq!(rig.metric(CLAIMS), claims);
        assert!(rig.metric("quintet_cluster_moves_total") > 0);
        traffic.audit(&rig);
    }
}

#[test]
#[ignore = "needs nats-server"]
fn one_that_cannot_move_turns_unready_and_claims_nothing() {
    let (rig, mut traffic) = on_followers();
    let claims = rig.replicas[2].metric(CLAIMS);
    traffic.around(|traffic| {
        rig.nats.set_route(1, 2, Flow::Cut);
        let fault = Instant::now();
        patiently("one replica to give way", || {
            !rig.is_ready(2) && rig.replicas[2].metric("quintet_cluster_connected") == 0
        });
        traffic.recovers(&SEATS[..2], fault);
        traffic.flow(&SEATS[..2], 3000);
        let probe = rig.replicas[2].get("/readyz");
        assert!(probe.status == 503 && probe.body.contains("NATS"), "{}", probe.body);
        assert_eq!(rig.replicas[2].metric(CLAIMS), claims);
        rig.nats.set_route(1, 2, Flow::Open);
    });
    rig.await_health();
    traffic.audit(&rig);
}

#[test]
#[ignore = "needs nats-server"]
fn a_revoked_token_works_for_at_most_12_s_beside_an_isolated_leader() {
    let rig = Rig::start("");
    rig.replicas[1].god_in("news").ok(ADD_PUBLISH, "secret");
    rig.lead_from(0);
    NODES.into_iter().for_each(|seat| rig.put_on(seat, seat));
    let publish = || {
        let mut http = rig.replicas[0].http();
        http.call("POST /v1/rooms/news/messages", &["Authorization: Bearer secret"], "x").status
    };
    assert_eq!(publish(), 200);

    rig.set_routes(0, Flow::Stalled);
    let isolated = Instant::now();
    patiently("the token to stop working", || {
        let since = isolated.elapsed();
        let works = publish() == 200;
        assert!(!works || since < Duration::from_secs(12), "it still works after {since:?}");
        !works
    });
    println!("refused after {:?}", isolated.elapsed());
    patiently("the others to go on", || {
        (1..3).all(|seat| {
            rig.is_ready(seat) && rig.replicas[seat].metric("quintet_cluster_replicas") == 2
        })
    });
    rig.replicas[1].god_in("news").ok(REVOKE_LOGIN, "secret");
    assert_eq!(publish(), 503);
    rig.open_all();
    rig.await_health();
    assert_eq!(publish(), 401);
}

#[test]
#[ignore = "needs nats-server"]
fn an_owner_that_is_cut_off_hands_out_at_most_two_batches() {
    const MESSAGES: usize = 50_000;
    let rig = Rig::start("");
    claim(&rig, 0, "q");
    let mut http = rig.replicas[0].http();
    http.put("q", &String::from_iter((0..MESSAGES).map(|number| format!("{number}\n"))));
    // This brings the front into memory.
    http.peek("q");
    rig.set_links(0, Flow::Stalled);
    let mut unrecorded = 0;
    patiently("a refusal", || {
        let answer = http.post("/v1/queues/q/take?max=1000", "");
        answer.status == 503 || {
            unrecorded += answer.messages().len();
            false
        }
    });
    assert!((1..=2000).contains(&unrecorded), "{unrecorded}");

    let (mut http, mut left) = (rig.replicas[1].http(), HashSet::new());
    patiently("the rest", || {
        left.extend(bodies(&http.take("q", "max=1000")));
        left.len() == MESSAGES
    });
}
