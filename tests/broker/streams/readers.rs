//! Queues and sinks that read a stream.

use serde_json::json;

use super::{Durable, delete_history, in_a_cluster, now, on_each_broker, seek};
use crate::support::log_lines::log_line;
use crate::support::streams::{
    append, describe, expect_history, expect_taken, extent, is_error, read, reader, stream,
};
use crate::support::wire::http::{bodies, request};
use crate::support::wire::{QueueProtocol, redis};
use crate::support::{Broker, Destination, Site, eventually, files};

fn with_readers() -> String {
    let failing = "max_attempts = 2\ndead_letter = 'dead'";
    stream("") + &reader("all", failing) + &reader("errors", "where = 'severity>=error'")
}

fn read_by_themselves(site: &Site) {
    append(site, 0..30_000);
    assert_eq!(site.http().counts("all"), [30_000, 0, 0]);
    assert_eq!(site.http().counts("errors"), [30_000, 0, 0]);
    expect_taken(site, "all", 0..10_000);
    assert_eq!(site.http().counts("all"), [20_000, 0, 0]);
    assert_eq!(describe(site)["readers"][0]["lag"], 20_000);
    expect_taken(site, "errors", (0..30_000).filter(is_error));
    expect_taken(site, "all", 10_000..30_000);
    for queue in ["all", "errors"] {
        assert!(site.http().take(queue, "").is_empty());
        assert_eq!(site.http().counts(queue), [0, 0, 0]);
    }
    expect_history(site, 0..30_000);
}

fn see_what_was_just_confirmed(site: &Site) {
    for number in 0..20 {
        append(site, number..number + 1);
        let taken = site.http().take("all", "");
        let stored = &read(site, "")[number];
        assert_eq!(
            json!([taken[0].message_id, taken[0].headers]),
            json!([stored["message_id"], stored["headers"]])
        );
    }
    let mut waiting = site.http();
    waiting.send(request("POST /v1/queues/all/take?wait=1h", &[], ""));
    site.await_waiters("all", 1);
    append(site, 20..21);
    assert_eq!(bodies(&waiting.answer().messages()), [log_line(20)]);
}

fn lease_retry_and_give_up(site: &Site) {
    append(site, 0..3);
    let mut http = site.http();
    for attempt in 1..=2 {
        let leased = http.take("all", "lease=1h");
        assert_eq!((bodies(&leased), leased[0].attempts), (vec![log_line(0)], attempt));
        assert_eq!(http.counts("all"), [2, 1, 0]);
        assert_eq!(http.settle("all", "nack", &leased), 1);
    }
    site.await_depth("dead", 1);
    expect_taken(site, "all", 1..3);
    assert_eq!(http.post("/v1/queues/dead/move", "").ok()["moved"], 1);
    expect_taken(site, "all", [0]);
    assert_eq!(extent(site), 0..3);
}

fn go_where_they_are_sent(site: &Site) {
    append(site, 0..4000);
    let middle = now();
    append(site, 4000..6000);
    let leased = site.http().take("all", "lease=1h&max=5");
    assert_eq!(seek(site, "all", &format!("to={middle}"))["offset"], 4000);
    assert_eq!(site.http().counts("all"), [2000, 0, 0]);
    assert_eq!(site.http().settle("all", "nack", &leased), 0);
    expect_taken(site, "all", 4000..4010);
    seek(site, "all", "offset=17");
    expect_taken(site, "all", 17..20);
    assert_eq!(seek(site, "all", "to=latest"), json!({"offset": 6000, "discarded": 5980}));
    assert_eq!(site.http().counts("all"), [0, 0, 0]);
    seek(site, "all", "to=earliest");
    expect_taken(site, "all", 0..6000);
}

fn are_purged_to_the_end(site: &Site) {
    append(site, 0..30_000);
    let mut http = site.http();
    expect_taken(site, "all", 0..1);
    let moved = http.post("/v1/queues/all/move?to=aside", "").ok();
    let count = moved["moved"].as_u64().unwrap();
    assert!(moved["covers"] == "window" && (1..29_999).contains(&count), "{moved}");
    expect_taken(site, "all", [1 + count as usize]);
    let purged = http.call("DELETE /v1/queues/all/messages", &[], "").ok();
    assert_eq!(purged["purged"], 29_998 - count);
    site.await_dropped("purged", 29_998 - count);
    append(site, 30_000..30_001);
    expect_taken(site, "all", [30_000]);
}

#[test]
fn each_reader_gets_every_message_at_its_own_pace() {
    on_each_broker(&with_readers(), read_by_themselves);
}

#[test]
fn a_take_sees_what_was_just_confirmed() {
    on_each_broker(&with_readers(), see_what_was_just_confirmed);
}

#[test]
fn leases_retries_and_dead_letters_work_as_in_any_queue() {
    on_each_broker(&with_readers(), lease_retry_and_give_up);
}

#[test]
fn a_seek_discards_the_window_and_its_leases() {
    on_each_broker(&with_readers(), go_where_they_are_sent);
}

#[test]
fn a_purge_goes_to_the_end_and_a_move_covers_only_the_window() {
    on_each_broker(&with_readers(), are_purged_to_the_end);
}

#[test]
fn every_protocol_takes_from_a_reader() {
    let names = ["q0", "q1", "q2", "q3", "list"];
    let broker = files::start(&(stream("") + &names.map(|name| reader(name, "")).concat()));
    broker.http().post("/v1/rooms/logs/batch", "a\nb\nc").ok();
    for (protocol, name) in QueueProtocol::ALL.into_iter().zip(names) {
        protocol.expect_contents(&broker, name, &["a", "b", "c"]);
    }
    let mut client = broker.redis();
    client.send(
        [&["LLEN", "list"][..], &["LPOP", "list"], &["LLEN", "list"]].map(redis::command).concat(),
    );
    client.expect(":3\r\n$1\r\na\r\n:2\r\n");
}

#[test]
fn a_take_sees_the_publish_before_it_in_a_pipeline() {
    on_each_broker(&with_readers(), |site| {
        let mut client = site.redis();
        for _ in 0..20 {
            let commands = [
                &["PUBLISH", "logs", "a"][..],
                &["LLEN", "all"],
                &["PUBLISH", "logs", "b"],
                &["LPOP", "all", "2"],
            ];
            client.send(commands.map(redis::command).concat());
            client.expect(":1\r\n:1\r\n:1\r\n*2\r\n$1\r\na\r\n$1\r\nb\r\n");
        }
    });
}

#[test]
fn ordinary_sends_and_the_stream_leave_space_for_each_other() {
    let broker = files::start(&(stream("") + &reader("r", "max_length = 10")));
    append(&broker, 0..100);
    for number in 0..3 {
        broker.http().post("/v1/queues/r/messages?priority=5000", "later").ok();
        expect_taken(&broker, "r", [number]);
    }
}

#[test]
fn a_bad_seek_is_refused() {
    let broker = files::start(&with_readers());
    append(&broker, 0..5);
    for (target, cause) in [
        ("all/seek", "either to or offset"),
        ("all/seek?to=latest&offset=1", "either to or offset"),
        ("all/seek?to=soon", "earliest or latest"),
        ("all/seek?offset=6", "from 0 to 5"),
        ("plain/seek?to=latest", "reads no stream"),
    ] {
        broker.http().post(&format!("/v1/queues/{target}"), "").fails(400, cause);
    }
    expect_taken(&broker, "all", 0..5);
}

#[test]
fn a_stop_keeps_the_leases_and_a_kill_skips_nothing() {
    let mut broker = Durable::start(&with_readers(), "");
    append(&broker, 0..30_000);
    let leased = broker.http().take("all", "lease=1h&max=700");
    broker.restart(Broker::stop);
    assert_eq!(broker.http().counts("all"), [29_300, 700, 0]);
    assert_eq!(broker.http().settle("all", "ack", &leased), 700);
    assert_eq!(broker.http().take("all", "lease=1h&max=700").len(), 700);
    broker.restart(Broker::kill);
    expect_taken(&broker, "all", 700..30_000);
    seek(&broker, "all", "offset=29000");
    broker.restart(Broker::kill);
    expect_taken(&broker, "all", 29_000..30_000);
}

#[test]
fn a_reader_has_its_position_from_the_moment_that_it_loads() {
    let mut broker = Durable::start(&stream(""), "");
    append(&broker, 0..10);
    broker.reload(&(stream("") + &reader("old", "") + &reader("new", "start = 'latest'")));
    append(&broker, 10..20);
    broker.restart(Broker::kill);
    assert_eq!(delete_history(&broker, ""), json!({"deleted": 0, "held_by": ["new", "old"]}));
    expect_taken(&broker, "new", 10..20);
    expect_taken(&broker, "old", 0..20);
}

#[test]
fn a_removed_reader_holds_nothing_back() {
    let mut broker = Durable::start(&with_readers(), "");
    append(&broker, 0..10);
    broker.reload(&stream(""));
    assert_eq!(broker.http().counts("all"), [0, 0, 0]);
    assert_eq!(delete_history(&broker, ""), json!({"deleted": 10}));
    assert!(!broker.metrics().contains("quintet_reader_lag"));
}

#[test]
fn the_age_of_a_reader_includes_what_it_has_not_read() {
    let broker = files::start(&with_readers());
    append(&broker, 0..1);
    let age = || broker.metric(r#"quintet_queue_oldest_age_seconds{queue="all"}"#);
    eventually("a second to pass", || age() >= 1);
    expect_taken(&broker, "all", [0]);
    eventually("no age", || age() == 0);
}

#[test]
fn a_sink_reads_through_a_queue_and_can_be_sent_back() {
    let destination = Destination::accepting();
    let sink = destination.sink("http", "format = 'body'\nwhere = 'severity>=error'");
    let broker = Durable::start(&(stream("") + &sink.replace("queue:logs", "room:logs")), "");
    append(&broker, 0..5000);
    let errors = Vec::from_iter((0..5000).filter(is_error).map(log_line));
    eventually("the delivery", || destination.lines() == errors);
    eventually("no lag", || describe(&broker)["readers"][0]["lag"] == 0);
    seek(&broker, "sink%2Fout", "to=1h");
    eventually("the repeat", || destination.lines() == [&errors[..], &errors].concat());
}

#[test]
fn a_stop_without_a_data_directory_lets_a_sink_finish() {
    let destination = Destination::accepting();
    let sink = destination.sink("http", "format = 'body'").replace("queue:logs", "room:logs");
    let broker = files::start(&(stream("") + &sink));
    append(&broker, 0..20_000);
    broker.stop();
    assert_eq!(destination.lines().len(), 20_000);
}

mod cluster {
    use super::*;

    #[test]
    #[ignore = "needs nats-server"]
    fn readers_work_through_any_replica() {
        for test in [
            read_by_themselves,
            see_what_was_just_confirmed,
            lease_retry_and_give_up,
            go_where_they_are_sent,
            are_purged_to_the_end,
        ] {
            in_a_cluster(&with_readers(), test);
        }
    }
}
