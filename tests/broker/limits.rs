//! The limit flags other than `--max-memory`.

use crate::support::wire::QueueProtocol::Lineup;
use crate::support::wire::minimonkey::Dialect::LittleEndian;
use crate::support::wire::minimonkey::{ADD_PUBLISH, DEBUG, LINK, PUBLISH, SUBSCRIBE};
use crate::support::wire::{QueueProtocol, lineup, msglite, queued, tinymq};
use crate::support::{Broker, Launch, Transport, eventually, takes_at_least};

#[test]
fn max_message_applies_to_every_protocol() {
    let broker = Broker::start("--max-message 1KiB");
    let (largest, too_large) = ([b'x'; 1024], [b'x'; 1025]);
    for protocol in QueueProtocol::ALL {
        protocol.send(&broker, "jobs", &[largest]);
        protocol.expect_contents(&broker, "jobs", &[largest]);
    }

    let mut client = broker.tinymq();
    client.send(tinymq::put("L1", "jobs", too_large));
    client.expect_failure("too large data length");
    let mut client = broker.queued();
    client.send(queued::enque(too_large));
    client.expect_error();
    let mut client = broker.lineup();
    client.send(lineup::push(1, too_large));
    client.expect("-MESSAGE_SIZE_INVALID\r\n");
    let mut client = broker.msglite();
    client.send(msglite::message(60, "jobs", too_large));
    client.expect_error();
    let mut client = broker.god_in("news");
    client.ok(PUBLISH, largest).fails(PUBLISH, too_large);

    broker.await_refusals("too_large", 5);
}

#[test]
fn max_message_may_be_raised() {
    let broker = Broker::start("--max-message 2MiB");
    let bodies = [vec![b'x'; 2 << 20]];
    for protocol in QueueProtocol::ALL {
        protocol.send(&broker, "jobs", &bodies);
        protocol.expect_contents(&broker, "jobs", &bodies);
    }
}

#[test]
fn max_connections_refuses_clients_but_not_probes() {
    let broker = Broker::start("--max-connections 2");
    let (mut first, mut second) = (broker.lineup(), broker.queued());
    first.ping();
    second.expect_size(0);

    broker.lineup().read_until_cut_off();
    broker.await_refusals("too_many_connections", 1);
    assert_eq!(broker.get("/healthz").status, 200);
    first.ping();

    drop(second);
    broker.await_connections("queued", 0);
    broker.lineup().ping();
}

#[test]
fn max_buffers_closes_the_stalled_connections_that_hold_most() {
    let broker = Broker::start("--max-buffers 2MiB");
    let mut modest = broker.lineup();
    modest.send("PUSH 1 5\r\nhel");

    let request = lineup::push(1, vec![b'x'; 1_000_000]);
    let mut hoarders = [(); 8].map(|()| broker.lineup());
    for hoarder in &mut hoarders {
        // This fails if the hoarder is cut off before it has written everything.
        let _ = hoarder.try_send(&request[..900_000]);
    }
    // No more than two of them fit.
    eventually("the hoarders to be closed", || {
        broker.metric("quintet_disconnects_total{reason=\"buffers\"}") >= 6
    });
    modest.send("lo\r\n").expect("+OK\r\n");
    modest.expect_pop("hello");
}

#[test]
fn a_subscriber_that_never_reads_is_cut_off_and_the_others_miss_nothing() {
    // A Unix socket hides far fewer unread bytes in the kernel than TCP does.
    let broker =
        Launch::serve(Transport::Unix).args("--max-subscriber-buffer 256KiB --threads 2").start();
    let mut deaf = broker.subscriber("news");
    let mut readers = [(); 2].map(|()| broker.subscriber("news"));
    let mut publisher = broker.god_in("news");
    for n in 0..200 {
        let body = [n; 20_000];
        publisher.ok(PUBLISH, body);
        for reader in &mut readers {
            reader.expect_delivery("news", body);
        }
    }

    broker.await_disconnects("slow_subscriber", 1);
    broker.await_metric("quintet_room_subscribers{room=\"news\"}", 2);
    assert!(deaf.read_until_cut_off().len() < 200 * 20_000);
    eventually("a log line", || broker.process.log().contains("subscriber"));
}

#[test]
fn max_destinations_refuses_new_names_only() {
    let broker = Broker::start("--max-destinations 2");
    let mut client = broker.tinymq();
    client.put("L1", "jobs", "one");
    let mut subscriber = broker.subscriber("news");

    client.send(tinymq::put("L1", "third", "x"));
    client.reply().unwrap_err();
    broker.god_in("third").fails(SUBSCRIBE, "tag");
    broker.await_refusals("too_many_destinations", 2);

    client.put("L1", "jobs", "two");
    broker.god_in("news").ok(PUBLISH, "hi");
    subscriber.expect_delivery("news", "hi");
}

#[test]
fn at_max_destinations_syslog_is_held_back_and_a_refused_take_drops_nothing() {
    let broker = Broker::start("--max-destinations 1 --retire-after 10ms");
    Lineup.send(&broker, "jobs", &["hi"]);
    let mut taker = broker.msglite();
    taker.send("< 5 other\r\n");
    taker.expect_error();
    broker.connect("syslog").send("<1>held\n").expect_silence(100);
    Lineup.expect_contents(&broker, "jobs", &["hi"]);
    broker.await_depth("syslog", 1);
    assert_eq!(broker.metric("quintet_messages_received_total"), 2);
    assert_eq!(broker.metric("quintet_messages_dropped_total"), 0);
}

#[test]
fn a_retired_queue_frees_its_place() {
    let broker = Broker::start("--max-destinations 1 --retire-after 10ms");
    for queue in ["first", "second"] {
        Lineup.send(&broker, queue, &["hi"]);
        Lineup.expect_contents(&broker, queue, &["hi"]);
        broker.await_metric("quintet_queues", 0);
    }
}

#[test]
fn only_empty_and_unwatched_destinations_retire() {
    let broker = Broker::start("--retire-after 10ms --metric-retention 0s");
    Lineup.send(&broker, "holding", &["kept"]);
    let mut waiter = broker.msglite();
    waiter.ready("awaited");
    broker.await_waiters("awaited", 1);
    let mut subscriber = broker.subscriber("heard");

    // These two go idle last, so the others have had their chance to retire by then.
    Lineup.send(&broker, "emptied", &["hi"]);
    Lineup.expect_contents(&broker, "emptied", &["hi"]);
    drop(broker.subscriber("deserted"));
    broker.await_metric("quintet_queues", 2);
    broker.await_metric("quintet_rooms", 1);
    eventually("the labels to go", || !broker.metrics().contains("emptied"));

    Lineup.expect_contents(&broker, "holding", &["kept"]);
    Lineup.send(&broker, "awaited", &["hi"]);
    waiter.expect_delivery("awaited", "hi");
    broker.god_in("heard").ok(PUBLISH, "hi");
    subscriber.expect_delivery("heard", "hi");
}

#[test]
fn rights_and_forwards_outlive_retired_rooms() {
    let broker = Broker::start("--retire-after 10ms");
    drop((broker.subscriber("a"), broker.subscriber("b")));
    broker.god_in("a").ok(ADD_PUBLISH, "user").ok(LINK, "b");
    broker.await_metric("quintet_rooms", 0);

    let mut subscriber = broker.subscriber("b");
    broker.user_in("user", "a").ok(PUBLISH, "hi");
    subscriber.expect_delivery("b", "hi");
}

#[test]
fn an_unfinished_request_is_closed_after_the_stall_timeout() {
    let broker = Broker::start("--stall-timeout 200ms");
    for protocol in QueueProtocol::ALL {
        let request = protocol.send_request("jobs", b"twelve bytes");
        takes_at_least(200, || {
            let mut client = broker.connect(protocol.listener());
            client.send(&request[..request.len() - 5]);
            client.read_until_cut_off();
        });
    }
    broker.await_disconnects("stalled", 4);
}

#[test]
fn a_minimonkey_client_that_does_not_log_in_is_closed() {
    let broker = Broker::start("--stall-timeout 200ms");
    takes_at_least(200, || broker.minimonkey(LittleEndian).expect_closed());
    broker.await_disconnects("stalled", 1);
}

#[test]
fn a_client_that_does_not_read_its_replies_is_closed() {
    let broker = Launch::serve(Transport::Unix).args("--stall-timeout 1s").start();
    let mut client = broker.tinymq();
    client.put("T3600000", "big", vec![b'x'; 500_000]);
    takes_at_least(1000, || {
        client.send(tinymq::get("L1", "big").repeat(20));
        broker.await_disconnects("stalled", 1);
    });
    assert!(client.read_until_cut_off().len() < 20 * 500_000);
}

#[test]
fn idle_and_waiting_connections_are_not_stalled() {
    let broker = Broker::start("--stall-timeout 1s");
    let mut silent = broker.queued();
    let mut idle = broker.lineup();
    idle.ping();
    let mut subscriber = broker.subscriber("news");
    // The requests behind the wait are not late either.
    broker.msglite().send("< 2 jobs\r\n< 0 jobs\r\n").expect("*\r\n*\r\n");

    silent.expect_size(0);
    idle.ping();
    subscriber.ok(DEBUG, "still here");
}

#[test]
fn queues_past_max_metric_labels_are_summed() {
    let broker = Broker::start("--max-metric-labels 2");
    for queue in ["a", "b", "c", "d", "e"] {
        Lineup.send(&broker, queue, &["one", "two"]);
    }
    broker.await_depth("__other__", 6);
    broker.await_metric("quintet_queue_depth", 10);
    assert_eq!(broker.metrics().matches("quintet_queue_depth{").count(), 3);
}

#[test]
fn congestion_spares_consumers_that_only_wait() {
    let broker = Broker::start("--max-buffers 4MiB");
    let mut waiter = broker.msglite();
    waiter.send("< 600 q\r\n").expect_silence(600);
    let mut hogs = [(); 14].map(|()| broker.lineup());
    for hog in &mut hogs {
        // One that has been cut off already cannot be written to.
        let _ = hog.try_send([&b"PUSH 1 1000000\r\n"[..], &vec![b'x'; 900_000]].concat());
    }
    eventually("hogs to be cut off", || {
        broker.metric("quintet_disconnects_total{reason=\"buffers\"}") >= 5
    });
    broker.tinymq().put("L1", "q", "still there");
    waiter.expect_delivery("q", "still there");
}

#[test]
fn has_is_refused_if_its_index_would_not_fit() {
    let broker = Broker::start("--max-memory 2MiB");
    broker.http().put("default", &"x\n".repeat(20_000));
    let mut client = broker.queued();
    client.send("HAS 47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU=\nENQUE eQ==\n");
    client.expect_error();
    client.expect_error();
    client.expect_deque("x");
    assert!(broker.metric("quintet_memory_used_bytes") < 2 << 20);
}
