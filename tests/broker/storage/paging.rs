//! Bodies that are on disk only.

use super::{Data, MIB, body, expect_all, expect_next, number_of, send};
use crate::support::wire::QueueProtocol;
use crate::support::wire::http::{Taken, request};
use crate::support::{Broker, eventually};

fn numbers(messages: &[Taken]) -> Vec<usize> {
    messages.iter().map(|message| number_of(&message.body)).collect()
}

/// A start loads no bodies, so all that `prepare` sends is paged out.
fn restarted(data: &Data, config: &str, script: &str, prepare: impl FnOnce(&Broker)) -> Broker {
    let broker = data.start("");
    prepare(&broker);
    broker.kill();
    data.serve_with("--threads 2", config, script).start()
}

#[test]
fn a_backlog_of_eight_times_the_memory_survives_and_comes_out_in_order() {
    const FLAGS: &str = "--max-memory 16MiB";
    const MESSAGES: usize = 128 * 1024;
    let data = Data::new();
    let broker = data.start(FLAGS);
    // At this scale the program, the allocator and the caches count for more than the budget.
    let most = broker.process.peak_memory() + 56 * MIB;
    send(&broker, "q", 0..MESSAGES);
    expect_next(&broker, "q", 0..10_000);
    assert!(broker.process.peak_memory() < most, "{} of {most}", broker.process.peak_memory());
    broker.stop();

    let broker = data.start(FLAGS);
    expect_all(&broker, "q", 10_000..MESSAGES);
    assert!(broker.process.peak_memory() < most, "{} of {most}", broker.process.peak_memory());
}

#[test]
fn every_protocol_takes_them() {
    let data = Data::new();
    let broker = restarted(&data, "", "", |broker| {
        QueueProtocol::ALL.iter().for_each(|protocol| send(broker, protocol.listener(), 0..300));
    });
    for protocol in QueueProtocol::ALL {
        protocol.expect_contents(&broker, protocol.listener(), &Vec::from_iter((0..300).map(body)));
    }
}

#[test]
fn visits_peeks_and_leases_get_them_again_and_again() {
    let data = Data::new();
    let broker = restarted(&data, "", "", |broker| {
        broker.tinymq().put("L3", "visited", body(7));
        send(broker, "q", 0..200);
    });
    let (mut http, all) = (broker.http(), Vec::from_iter(0..200));
    (0..3).for_each(|_| broker.tinymq().expect_get("visited", body(7)));
    broker.tinymq().expect_empty("visited");
    assert_eq!(numbers(&http.get("/v1/queues/q/messages?max=200").messages()), all);
    let leased = http.take("q", "max=200&lease=1h");
    assert_eq!(numbers(&leased), all);
    assert_eq!(http.settle("q", "nack", &leased), 200);
    assert_eq!(numbers(&http.take("q", "max=200")), all);
}

#[test]
fn waiters_get_them() {
    let data = Data::new();
    let broker = restarted(&data, "", "", |broker| send(broker, "q", 0..3));
    let leased = broker.http().take("q", "max=3&lease=1h");
    let (mut tinymq, mut msglite, mut http) = (broker.tinymq(), broker.msglite(), broker.http());
    tinymq.send("GET 1.0 T3600000 0 q\r\n");
    broker.await_waiters("q", 1);
    msglite.ready("other q");
    broker.await_waiters("q", 2);
    http.send(crate::support::wire::http::request("POST /v1/queues/q/take?wait=1h", &[], ""));
    broker.await_waiters("q", 3);
    broker.http().settle("q", "nack", &leased);
    assert_eq!(number_of(&tinymq.reply().unwrap()), 0);
    msglite.expect_delivery("q", body(1));
    assert_eq!(numbers(&http.answer().messages()), [2]);
}

#[test]
fn has_and_enque_compare_them() {
    for has_first in [true, false] {
        let data = Data::new();
        let broker = restarted(&data, "", "", |broker| send(broker, "default", 0..200));
        let mut queued = broker.queued();
        assert!(!has_first || queued.has(body(150)));
        queued.enque(body(150));
        queued.expect_size(200);
        queued.expect_deque(body(0));
        assert!(queued.has(body(199)) && !queued.has(body(0)));
        queued.enque(body(0));
        queued.expect_size(200);
    }
}

#[test]
fn dead_letters_keep_them() {
    const CONFIG: &str = "queue = [{ match = 'q', max_attempts = 1, dead_letter = 'dead' }]";
    let data = Data::new();
    let broker = restarted(&data, CONFIG, "", |broker| send(broker, "q", 0..200));
    let leased = broker.http().take("q", "max=200&lease=1h");
    broker.http().settle("q", "nack", &leased[..100]);
    broker.await_metric("quintet_messages_dead_lettered_total", 100);
    broker.stop();

    let broker = data.serve_with("", CONFIG, "").start();
    assert_eq!(broker.http().settle("q", "nack", &leased), 100);
    broker.await_depth("dead", 200);
    expect_all(&broker, "dead", 0..200);
    expect_all(&broker, "q", 0..0);
}

#[test]
fn hooks_see_them() {
    const CONFIG: &str = "queue = [{ match = 'q', max_length = 10, when_full = 'drop-oldest' }]";
    const SCRIPT: &str = "function on_drop(msg) quintet.send('dropped', msg.body) end
        function on_deliver(msg)
            if msg.name == 'q' then quintet.send('delivered', msg.body) end
        end";
    let data = Data::new();
    let broker = restarted(&data, CONFIG, SCRIPT, |broker| send(broker, "q", 0..10));
    send(&broker, "q", 10..15);
    expect_all(&broker, "q", 5..15);
    let depths = || ["dropped", "delivered"].map(|queue| broker.http().counts(queue)[0]);
    eventually("the hooks' sends", || depths() == [5, 10]);
    expect_all(&broker, "dropped", 0..5);
    expect_all(&broker, "delivered", 5..15);
}

#[test]
fn a_full_dead_letter_queue_does_not_draw_bodies_into_memory() {
    let config = "queue = [{ match = 'dead', max_length = 1 }, { match = '*', max_attempts = 1, dead_letter = 'dead' }]";
    let data = Data::new();
    let broker = data.serve_with("--max-memory 8MiB", config, "").start();
    let mut http = broker.http();
    for _ in 0..30 {
        http.post("/v1/queues/q/messages", vec![b'x'; 1_000_000]).ok();
        let leased = http.take("q", "lease=1h");
        assert_eq!(http.settle("q", "nack", &leased), 1);
    }
    eventually("the rest to be held back", || http.counts("q") == [0, 0, 29]);
    eventually("their bodies to be paged out", || {
        broker.metric("quintet_memory_used_bytes") < 5 * MIB
    });
}

#[test]
fn a_batch_that_the_disk_could_never_hold_is_413() {
    let data = Data::new();
    let broker = data.start("--max-disk 4MiB");
    let batch = format!("{}\n", "x".repeat(99_999)).repeat(50);
    broker.http().post("/v1/queues/q/batch", batch).fails(413, "too large");
}

#[test]
fn many_peeks_at_paged_out_bodies_stay_within_memory() {
    let data = Data::new();
    let broker = data.start("--max-memory 16MiB");
    send(&broker, "q", 0..5000);
    broker.kill();
    let broker = data.start("--max-memory 16MiB --max-message 1MiB");
    broker.http().post("/v1/queues/q/messages?priority=0", vec![b'x'; 1 << 20]).ok();
    let before = broker.process.peak_memory();
    let mut clients = [(); 100].map(|()| broker.http());
    for client in &mut clients {
        client.send(request("GET /v1/queues/q/messages?max=1000", &[], ""));
    }
    eventually("some to be refused", || {
        broker.metric("quintet_refusals_total{reason=\"memory\"}") > 0
    });
    let grown = broker.process.peak_memory() - before;
    assert!(grown < 56 * MIB, "grew by {grown} bytes");
}
