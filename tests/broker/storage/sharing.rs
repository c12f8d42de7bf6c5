//! Sends that share a commit: for speed, and so that routed copies stay together.

use std::io::Write;
use std::net::UdpSocket;
use std::{fs, thread};

use super::Data;
use super::syscalls::{SYNCS, break_disk, with_syncs};
use crate::support::wire::QueueProtocol;
use crate::support::wire::http::{gzip, request};
use crate::support::wire::minimonkey::Dialect::LittleEndian;
use crate::support::wire::minimonkey::{ADD_PUBLISH, ENTER, PUBLISH};
use crate::support::{Broker, eventually};

const SENDS: usize = 200;
const SORTER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/hooks/route-by-level.luau");

/// A broker whose syncs take long enough for all that could share one to do so.
fn with_slow_syncs(data: &Data, flags: &str) -> Broker {
    let broker = with_syncs(data, "delay_enter=100ms", flags);
    break_disk(data);
    broker
}

/// `send` must bring `messages` more into the queues, with only a few syncs.
#[track_caller]
fn expect_few_syncs(broker: &Broker, what: &str, messages: usize, send: impl FnOnce()) {
    let [syncs, depth] = [SYNCS, "quintet_queue_depth"].map(|series| broker.metric(series));
    send();
    broker.await_metric("quintet_queue_depth", depth + messages as u64);
    let used = broker.metric(SYNCS) - syncs;
    assert!(used <= 10, "{what} took {used} syncs");
}

/// Writes all the sends at once, and waits for the end of the replies.
fn pipeline(broker: &Broker, protocol: QueueProtocol, send: impl Fn(usize) -> (String, String)) {
    let requests = (0..SENDS).map(send).flat_map(|(queue, body)| {
        [protocol.select(&queue).0.into(), protocol.send_request(&queue, body.as_bytes())].concat()
    });
    broker
        .connect(protocol.listener())
        .send(Vec::from_iter(requests))
        .half_close()
        .read_until_cut_off();
}

#[test]
#[ignore = "needs strace"]
fn sends_that_alternate_between_queues_share_syncs() {
    let data = Data::new();
    let routes = data.0.path().join("quintet.toml");
    fs::write(
        &routes,
        "route = [{ from = 'room:0', to = ['queue:0'] }, { from = 'room:1', to = ['queue:1'] }]",
    )
    .unwrap();
    let broker = with_slow_syncs(&data, &format!("--threads 2 --config {}", routes.display()));
    for protocol in QueueProtocol::ALL {
        let name = protocol.listener();
        expect_few_syncs(&broker, name, SENDS, || {
            pipeline(&broker, protocol, |n| ((n % 2).to_string(), format!("{name} {n}")))
        });
    }
    for (code, messages) in [(PUBLISH, SENDS), (ADD_PUBLISH, 0)] {
        let frames = (0..SENDS).flat_map(|n| {
            [
                LittleEndian.frame(ENTER, (n % 2).to_string()),
                LittleEndian.frame(code, n.to_string()),
            ]
        });
        expect_few_syncs(&broker, "minimonkey", messages, || {
            broker
                .god_in("0")
                .send(Vec::from_iter(frames).concat())
                .half_close()
                .read_until_cut_off();
        });
    }
}

#[test]
#[ignore = "needs strace"]
fn sends_that_a_script_sorts_share_syncs() {
    let data = Data::new();
    let broker = with_slow_syncs(&data, &format!("--hooks {SORTER}"));
    let record = |from: &str, n: usize| {
        format!(r#"{{"level":"{}","from":"{from} {n}"}}"#, ["info", "warn"][n % 2])
    };
    for protocol in QueueProtocol::ALL {
        let name = protocol.listener();
        expect_few_syncs(&broker, name, SENDS, || {
            pipeline(&broker, protocol, |n| ("logs".into(), record(name, n)))
        });
    }
    let lines = String::from_iter((0..SENDS).map(|n| record("http", n) + "\n"));
    expect_few_syncs(&broker, "http", SENDS, || broker.http().put("logs", &lines));
    broker.await_depth("logs/warn", 5 * SENDS as u64 / 2);
}

#[test]
#[ignore = "needs strace"]
fn datagrams_from_many_senders_share_syncs() {
    let data = Data::new();
    let broker = with_slow_syncs(&data, "");
    let senders = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    expect_few_syncs(&broker, "datagrams", 100, || {
        for sender in senders.iter().cycle().take(100) {
            sender.send_to(b"<13>x", broker.address("syslog-udp").tcp()).unwrap();
        }
    });
}

#[test]
#[ignore = "needs strace"]
fn gzip_batches_share_syncs() {
    let data = Data::new();
    let broker = with_slow_syncs(&data, "");
    let batch = request(
        "POST /v1/queues/logs/batch",
        &["Content-Encoding: gzip"],
        gzip(super::lines(0..100)),
    );
    let mut clients = [(); 40].map(|()| broker.http());
    expect_few_syncs(&broker, "gzip", 4000, || {
        clients.iter_mut().for_each(|client| _ = client.send(&batch));
        clients.iter_mut().for_each(|client| _ = client.answer().ok());
    });
}

#[test]
fn a_kill_leaves_a_routed_send_in_all_its_queues_or_in_none() {
    const QUEUES: [&str; 4] = ["source", "a", "b", "c"];
    let data = Data::new();
    let route = "route = [{ from = 'queue:source', to = ['queue:a', 'queue:b', 'queue:c'] }]";
    let mut stored = 0;
    for round in 0..12 {
        let broker = data.serve_with("--threads 3", route, "").start();
        let depths = QUEUES.map(|queue| broker.http().counts(queue)[0]);
        assert_eq!(depths, [depths[0]; 4], "after {round} kills");
        stored = stored.max(depths[0]);
        // A start spreads the stored queues over the threads, so the copies are written from several.
        let senders = [QueueProtocol::TinyMq, QueueProtocol::Queued, QueueProtocol::Lineup]
            .map(|protocol| (protocol, broker.connect(protocol.listener())));
        thread::scope(|scope| {
            for (protocol, client) in &senders {
                let (mut writer, mut reader) = (client.writer(), client.writer());
                scope.spawn(move || std::io::copy(&mut reader, &mut std::io::sink()));
                scope.spawn(move || {
                    (0..100_000).try_for_each(|n| {
                        let send = protocol
                            .send_request("source", format!("{protocol:?} {round} {n}").as_bytes());
                        writer.write_all(&[protocol.select("source").0.into(), send].concat())
                    })
                });
            }
            eventually("some commits", || broker.metric(SYNCS) > 3 + round);
            broker.kill();
        });
    }
    assert!(stored > 100, "only {stored} sends were stored");
}
