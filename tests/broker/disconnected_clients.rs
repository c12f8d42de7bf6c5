//! Clients that leave before the broker gets to their requests.

use crate::support::{
    Address, Broker, Client, Cluster, Feature, GOD_TOKEN, Launch, Setup, Site, Transport,
    eventually,
};
use std::io::Write;

use rustix::process::Signal;

use crate::support::wire::http::{bodies, request};
use crate::support::wire::minimonkey::Dialect::LittleEndian;
use crate::support::wire::minimonkey::{ADD_LOGIN, ADD_PUBLISH, ENTER, LOGIN, PUBLISH};
use crate::support::wire::{lineup, tinymq};

/// For each protocol, requests that take from the queue `q`.
fn takes() -> [(&'static str, Vec<u8>); 6] {
    [
        ("http", request("POST /v1/queues/q/take?max=1000", &[], "")),
        ("http", request("POST /v1/queues/q/take?max=1000&lease=1h", &[], "")),
        ("tinymq", tinymq::get("T0", "q").repeat(3).into()),
        ("queued", "USE q\nDEQUE\nDEQUE\n".into()),
        ("lineup", "USE q\r\nPOP\r\nPOP\r\n".into()),
        ("msglite", "< 0 q\r\n< 0 q\r\n".into()),
    ]
}

fn numbers() -> Vec<String> {
    (0..500).map(|n| n.to_string()).collect()
}

/// Has a client of each protocol ask `broker` for messages and close, all while it is paused.
#[track_caller]
fn expect_takes_to_be_undone(broker: &mut Broker) {
    let mut http = broker.http();
    http.put("q", &numbers().join("\n"));
    for (kind, take) in takes() {
        // A send behind the takes shows when they have been dealt with, and that it still counts.
        let marker = match kind {
            "http" => Vec::new(),
            "tinymq" => tinymq::put("L1", "marks", "x"),
            "queued" => "USE marks\nENQUE eA==\n".into(),
            "lineup" => [b"USE marks\r\n".to_vec(), lineup::push(1, "x")].concat(),
            _ => "> 1 60 marks\r\nx\r\n".into(),
        };
        let written = format!("quintet_sent_bytes_total{{protocol=\"{kind}\"}}");
        let before = broker.metric(&written);
        broker.process.pause();
        broker.connect(kind).send([take, marker.clone()].concat());
        broker.process.signal(Signal::CONT);
        if marker.is_empty() {
            eventually("the answer, or the end of a socket that takes none", || {
                broker.metric(&written) > before || matches!(broker.address(kind), Address::Unix(_))
            });
        } else {
            assert_eq!(http.take("marks", "wait=15s").len(), 1, "{kind}");
        }
        broker.await_connections(kind, u64::from(kind == "http"));
        eventually(&format!("the messages of {kind} to return"), || {
            http.counts("q") == [500, 0, 0]
        });
    }
    let left = http.take("q", "max=1000");
    assert_eq!(bodies(&left), numbers());
    assert!(
        left.iter().all(|message| message.attempts == 1),
        "a lease that nobody got was counted"
    );
}

#[test]
fn a_take_whose_client_has_closed_leaves_the_messages_queued() {
    for (transport, flags) in
        [(Transport::Tcp, ""), (Transport::Tcp, "--data-dir data"), (Transport::Unix, "")]
    {
        expect_takes_to_be_undone(&mut Launch::serve(transport).args(flags).start());
    }
}

#[track_caller]
fn expect_half_closed_clients_to_be_served(site: &Site) {
    let mut http = site.http();
    for (kind, take) in takes() {
        http.put("q", "aaa");
        let answer = site.connect(kind).send(take).half_close().read_until_cut_off();
        let answer = String::from_utf8(answer).unwrap();
        assert!(answer.contains(if kind == "queued" { "YWFh" } else { "aaa" }), "{answer}");
    }
    site.await_metric("quintet_messages_delivered_total", takes().len() as u64);
    assert_eq!(http.counts("q"), [0, 1, 0]);
}

#[test]
fn a_client_that_has_only_closed_its_sending_side_gets_its_messages_once() {
    for features in [&[][..], &[Feature::Disk, Feature::Script]] {
        expect_half_closed_clients_to_be_served(&Setup::start(features, ""));
    }
}

/// Each frame is a write of its own, with Nagle's algorithm on, and nothing is read.
fn provision(client: &Client, token: &str) {
    let mut socket = client.writer();
    socket.set_tcp_nodelay(false).unwrap();
    let frames = [(LOGIN, GOD_TOKEN), (ADD_LOGIN, token), (ENTER, "room"), (ADD_PUBLISH, token)];
    for (code, payload) in frames {
        socket.write_all(&LittleEndian.frame(code, payload)).unwrap();
    }
}

#[test]
fn grants_take_effect_although_their_replies_cannot_be_written() {
    let mut broker = Broker::start("--data-dir data");
    broker.process.pause();
    provision(&broker.connect("minimonkey"), "late");
    broker.process.signal(Signal::CONT);
    eventually("the grants", || {
        let mut client = broker.minimonkey(LittleEndian);
        let frames = [(LOGIN, "late"), (ENTER, "room"), (PUBLISH, "x")];
        client.send(frames.map(|(code, payload)| LittleEndian.frame(code, payload)).concat());
        [(); 3].map(|()| client.read_frame())[2].1 == b"publish successful"
    });
}

/// The client leaves a reply unread, so its close is a reset, which destroys what Nagle's algorithm
/// has kept back.
#[test]
fn frames_are_acknowledged_at_once_so_that_none_is_kept_back() {
    let mut broker = Broker::start("");
    let client = broker.connect("minimonkey");
    let mut socket = client.writer();
    socket.set_tcp_nodelay(false).unwrap();
    socket.write_all(&LittleEndian.frame(LOGIN, GOD_TOKEN)).unwrap();
    socket.peek(&mut [std::mem::MaybeUninit::uninit()]).unwrap();
    // A second request on the same worker shows that it has finished with the first.
    broker.lineup().ping();
    broker.process.pause();
    for (code, payload) in [(ADD_LOGIN, "new"), (ENTER, "room"), (ADD_PUBLISH, "new")] {
        socket.write_all(&LittleEndian.frame(code, payload)).unwrap();
    }
    drop((socket, client));
    broker.process.signal(Signal::CONT);
    broker.await_connections("minimonkey", 0);
    broker.user_in("new", "room").ok(PUBLISH, "x");
}

#[test]
fn pipelined_http_sends_are_carried_out_although_their_replies_cannot_be_written() {
    let mut broker = Broker::start("");
    broker.http().put("q", "kept");
    let send = request("POST /v1/queues/sent/messages", &[], "x");
    let take = request("POST /v1/queues/q/take", &[], "");
    broker.process.pause();
    broker.http().send([send.repeat(10), take, send.repeat(10)].concat());
    broker.process.signal(Signal::CONT);
    broker.await_depth("sent", 20);
    broker.await_connections("http", 0);
    assert_eq!(bodies(&broker.http().take("q", "wait=15s")), ["kept"]);
}

mod cluster {
    use super::*;

    #[test]
    #[ignore = "needs nats-server"]
    fn a_take_whose_client_has_closed_leaves_the_messages_queued() {
        let mut cluster = Cluster::start(2, 1, "");
        for replica in &mut cluster.replicas {
            expect_takes_to_be_undone(replica);
        }
    }
}
