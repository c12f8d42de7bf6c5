//! Tails that are slow, that lose their right, or whose queue changes hands.

use crate::support::files::{Files, reload, start};
use crate::support::numbered::send;
use crate::support::{Broker, Cluster, Launch, eventually};

#[test]
fn a_slow_viewer_is_told_how_many_it_missed_and_holds_up_no_sender() {
    const MESSAGES: usize = 20_000;
    let broker = Broker::start("--max-buffers 8MiB");
    let mut viewer = broker.tail("q", "");
    send(&broker, "q", 0..MESSAGES);
    let (mut next, mut missed) = (0, 0);
    while next < MESSAGES {
        let event = viewer.event();
        match event.strip_prefix("event: missed\ndata: {\"missed\":") {
            Some(count) => {
                let count: usize = count.trim_end_matches('}').parse().unwrap();
                (next, missed) = (next + count, missed + count);
            }
            None => {
                assert!(event.starts_with(&format!("data: {next:07}.")), "{next}");
                next += 1;
            }
        }
    }
    assert!(next == MESSAGES && missed > 0, "{next} {missed}");
    assert_eq!(broker.metric("quintet_messages_dropped_total"), 0);
}

#[test]
fn a_tail_needs_the_right_to_receive_and_ends_without_it() {
    let files = Files::new("");
    let mut broker = files.serve().start();
    let mut viewer = broker.tail("q", "");
    files.write("quintet.toml", "user = [{ name = 'anonymous', send = ['queue:q'] }]");
    reload(&mut broker);
    broker.http().put("q", "secret");
    assert!(!String::from_utf8_lossy(&viewer.client.read_until_cut_off()).contains("secret"));
    broker.http().get("/v1/queues/q/events").fails(401, "denied");
}

#[test]
fn the_command_prints_what_matches() {
    let broker = start("");
    let flags = format!(
        "tail q --max 1 --contains pay --header quintet.source.protocol=http --url {}",
        broker.address("http").tcp()
    );
    let mut tail = Launch::quintet(&flags).spawn();
    eventually("the tail to end", || {
        broker.tinymq().put("L1", "q", "pay by tinymq");
        broker.http().put("q", "GET /cart\nGET /pay");
        tail.has_exited()
    });
    assert_eq!(tail.wait().stdout, "GET /pay\n");
}

mod cluster {
    use super::*;

    #[test]
    #[ignore = "needs nats-server"]
    fn a_tail_follows_its_queue_from_owner_to_owner() {
        let mut cluster = Cluster::start(3, 1, "");
        let mut viewer = cluster.replicas[2].tail("q", "");
        while !cluster.replicas.is_empty() {
            cluster.replicas[0].http().put("q", "hi");
            assert_eq!(viewer.event(), "data: hi");
            cluster.remove(0).stop();
        }
    }
}
