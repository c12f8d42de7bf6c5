//! Requests whose outcome a fault leaves unknown.

use super::rig::Rig;
use super::{Files, claim};
use crate::support::wire::http::{Http, request};
use crate::support::{Flow, eventually};

/// Sends a request through the second replica, and waits until it has made this many calls.
fn begin(rig: &Rig, target: &str, headers: &[&str], calls: u64) -> Http {
    let forwarded = || rig.replicas[1].metric("quintet_cluster_forwarded_total");
    let (before, mut http) = (forwarded(), rig.replicas[1].http());
    http.send(request(&format!("POST /v1/queues/{target}"), headers, "sent"));
    eventually("the forward", || forwarded() >= before + calls);
    http
}

/// Lets the first replica take requests, and store nothing.
fn stall_the_journal(rig: &Rig, queues: &[&str]) {
    rig.lead_from(2);
    (0..3).for_each(|seat| rig.put_on(seat, 0));
    // The second must know the owners, and be the owner of those that have none.
    queues.iter().for_each(|queue| _ = rig.replicas[1].http().drain(queue));
    rig.set_routes(0, Flow::Stalled);
}

#[test]
#[ignore = "needs nats-server"]
fn a_send_under_way_is_unknown_and_one_with_a_key_is_stored_once() {
    let mut rig = Rig::start("");
    claim(&rig, 0, "q");
    stall_the_journal(&rig, &["q"]);
    let mut plain = begin(&rig, "q/messages", &[], 1);
    let mut keyed = begin(&rig, "q/messages?header.keyed=yes", &["Idempotency-Key: k"], 2);
    rig.await_depth("q", 2);
    rig.replicas[0].process.pause();
    rig.open_all();

    assert_eq!(plain.answer().fails(503, "unknown").json["outcome"], "unknown");
    let id = keyed.answer().ok()["message_id"].take();
    let mut taken = keyed.take("q", "max=9");
    taken.retain(|message| message.headers.contains_key("keyed"));
    assert_eq!(
        Vec::from_iter(taken.iter().map(|message| &*message.message_id)),
        [id.as_str().unwrap()]
    );
}

#[test]
#[ignore = "needs nats-server"]
fn an_owner_that_is_cut_off_retries_a_send_with_a_key_once_it_is_back() {
    let rig = Rig::start("");
    claim(&rig, 0, "q");
    rig.set_links(0, Flow::Stalled);
    let (mut plain, mut keyed) = (rig.replicas[0].http(), rig.replicas[0].http());
    plain.send(request("POST /v1/queues/q/messages", &[], "plain"));
    keyed.send(request("POST /v1/queues/q/messages", &["Idempotency-Key: k"], "keyed"));
    assert_eq!(plain.answer().fails(503, "").json["outcome"], "unknown");
    let refused = plain.post("/v1/queues/q/messages", "refused").fails(503, "out of reach");
    assert_eq!(refused.json["outcome"], "not_stored");
    rig.open_all();

    keyed.answer().ok();
    let mut stored = keyed.drain("q");
    stored.retain(|body| body != "plain");
    assert_eq!(stored, ["keyed"]);
}

#[test]
#[ignore = "needs nats-server"]
fn a_send_that_leaves_a_copy_in_one_of_its_slots_is_unknown() {
    let files = Files::new();
    let config =
        files.write("quintet.toml", "route = [{ from = 'queue:in', to = ['queue:copy'] }]");
    let mut rig = Rig::start(&format!("--config {config}"));
    claim(&rig, 0, "copy");
    stall_the_journal(&rig, &["in", "copy"]);
    let mut http = begin(&rig, "in/messages", &[], 2);
    rig.replicas[0].process.pause();
    rig.open_all();
    assert_eq!(http.answer().fails(503, "unknown").json["outcome"], "unknown");
    assert_eq!(http.drain("in"), ["sent"]);
}
