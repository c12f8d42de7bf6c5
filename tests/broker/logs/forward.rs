//! Fluent Forward with limits, rights, rooms and stops.

use crate::support::files::{Files, listen, start};
use crate::support::wire::forward::{ack, array, chunk, entry, map, record, text, time};
use crate::support::wire::http::gzip;
use crate::support::{Broker, eventually};

#[track_caller]
fn await_log(broker: &Broker, words: &str) {
    eventually(words, || broker.process.log().contains(words));
}

#[test]
fn a_full_queue_holds_the_sender_back() {
    let files = Files::new("queue = [{ match = 'logs', max_length = 2 }]");
    for flags in ["", "--data-dir data"] {
        let broker = files.serve().args(flags).start();
        let mut shipper = broker.connect("forward");
        shipper.send(chunk("1", &[entry("a"), entry("b")])).expect(ack("1"));
        shipper.send(chunk("2", &[entry("c"), entry("d")])).expect_silence(300);
        shipper.send(array(&[text("app"), time(), record("e")]));
        assert_eq!(broker.http().take("logs", "max=2").len(), 2);
        shipper.expect(ack("2"));
        for log in ["c", "d", "e"] {
            assert_eq!(
                broker.http().take("logs", "wait=10s")[0].body,
                format!(r#"{{"log":"{log}"}}"#).as_bytes()
            );
        }
        assert_eq!(broker.metric("quintet_messages_dropped_total"), 0);

        shipper.send(chunk("3", &[entry("x"), entry("y"), entry("z")])).expect_closed();
        await_log(&broker, r#"the max_length of the queue \"logs\" is 2"#);
    }
}

#[test]
fn a_chunk_that_is_refused_gets_no_ack_and_is_not_counted_as_dropped() {
    let broker = start("user = [{ name = 'anonymous' }]");
    broker.connect("forward").send(chunk("1", &[entry("a")])).expect_closed();
    await_log(&broker, r#"lacks the right send on the queue \"logs\""#);
    assert_eq!(broker.metric("quintet_messages_dropped_total"), 0);
    broker.connect("forward").send(array(&[text("app"), time(), record("a")]));
    broker.await_dropped("refused", 1);
}

#[test]
fn a_room_gets_the_records_with_their_headers() {
    let files = Files::new(format!(
        "user = [{{ name = 'anonymous', send = ['room:live'], receive = ['room:live'] }}]\n{}{}",
        listen("forward", "to = 'room:live'"),
        listen("http", "")
    ));
    let broker = files.serve_as_listed().start();
    let mut events = broker.events_with("live", "?envelope=true", &[]);
    broker.connect("forward").send(array(&[text("app"), time(), record("a")]));
    assert!(events.event().contains(r#""tag":"app""#));
}

#[test]
fn an_acknowledged_chunk_and_its_key_survive_a_crash_and_the_rest_survives_a_stop() {
    let files = Files::new("");
    let start = || files.serve().arg("--data-dir").arg(files.path("data")).start();
    let broker = start();
    broker.connect("forward").send(chunk("1", &[entry("a")])).expect(ack("1"));
    broker.kill();
    let broker = start();
    let mut shipper = broker.connect("forward");
    shipper.send(chunk("1", &[entry("a")])).expect(ack("1"));
    shipper.send(array(&[text("app"), time(), record("b")]).repeat(1000)).half_close();
    broker.stop();
    assert_eq!(start().http().counts("logs")[0], 1001);
}

#[test]
fn what_is_refused_is_named_in_the_log() {
    let with = |option, value| {
        array(&[
            text("app"),
            text(gzip(vec![0; 40 << 20])),
            map(&[(option, value), ("chunk", text("1"))]),
        ])
    };
    let ping = array(&["PING", "host", "salt", "digest", "", ""].map(text));
    for (frame, words) in [
        (ping, "shared-key handshake"),
        (with("fluent_signal", vec![1]), "send metrics elsewhere"),
        (with("fluent_signal", vec![2]), "send traces elsewhere"),
        (with("compressed", text("gzip")), "too large"),
    ] {
        let broker = Broker::start("");
        broker.connect("forward").send(frame).expect_closed();
        await_log(&broker, words);
    }
}

#[test]
fn a_syslog_listener_refuses_it_by_name() {
    let broker = Broker::start("");
    broker.connect("syslog").send(chunk("1", &[entry("a\nb")])).expect_closed();
    await_log(&broker, "spoke MessagePack");
    assert_eq!(broker.http().counts("syslog"), [0, 0, 0]);
}

#[test]
fn a_sender_that_waits_for_the_handshake_is_named_in_the_log() {
    let broker = Broker::start("");
    let _waiting = broker.connect("forward");
    await_log(&broker, "if it has a shared key");
}

#[test]
fn every_record_of_a_frame_without_a_chunk_is_stored_or_counted() {
    let broker = Broker::start("--max-message 1000 --max-request 64KiB");
    let cut_off = array(&[text("app"), text([entry("a"), entry("b")[..5].to_vec()].concat())]);
    let too_many = array(&[text("app"), text(entry("").repeat(3000))]);
    broker
        .connect("forward")
        .send([cut_off, too_many, chunk("1", &[entry("c")])].concat())
        .expect(ack("1"));
    assert_eq!(broker.http().counts("logs")[0], 2);
    broker.await_dropped("refused", 1);
    broker.await_dropped("too_large", 3000);
}
