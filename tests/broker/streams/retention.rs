//! When history goes, and when it stays.

use serde_json::json;

use super::{Durable, delete_history, in_a_cluster, now, on_each_broker};
use crate::support::files::Files;
use crate::support::streams::{
    append, append_by, describe, expect_history, expect_taken, extent, offsets, page, read, reader,
    stream, try_append,
};
use crate::support::{Broker, Site, eventually, numbered};

const LIMIT: u64 = 512 << 10;

fn size(site: &Site) -> u64 {
    describe(site)["bytes"].as_u64().unwrap()
}

/// Appends until that is refused for `cause`, and returns the next offset.
#[track_caller]
fn fill(site: &Site, cause: &str) -> usize {
    let mut next = extent(site).end;
    loop {
        let answer = try_append(site, next..next + 1000);
        if answer.status != 200 {
            answer.fails(429, cause);
            return next;
        }
        next += 1000;
    }
}

fn ages_out_once_read(site: &Site) {
    append(site, 0..3000);
    eventually("the history to be overdue", || describe(site)["age_seconds"].as_f64() > Some(0.6));
    expect_history(site, 0..3000);
    expect_taken(site, "slow", 0..3000);
    eventually("it to go", || extent(site) == (3000..3000) && size(site) == 0);
    assert_eq!(site.metric("quintet_messages_dropped_total"), 0);
}

fn aging() -> String {
    stream("max_age = '300ms'") + &reader("slow", "")
}

#[test]
fn old_history_goes_once_every_reader_has_finished_with_it() {
    on_each_broker(&aging(), ages_out_once_read);
}

#[test]
fn offsets_go_on_after_all_has_gone() {
    let mut broker = Durable::start(&stream(""), "");
    append(&broker, 0..3000);
    delete_history(&broker, "");
    broker.restart(Broker::kill);
    append(&broker, 3000..3001);
    expect_history(&broker, 3000..3001);
    assert_eq!(page(&broker, "offset=5")["missed"], 2995);
}

fn stays_within_max_disk(site: &Site) {
    append_by(site, 0..60_000, 500);
    let kept = extent(site);
    assert!(kept.start > 0 && (LIMIT / 2..=LIMIT).contains(&size(site)), "{kept:?}");
    expect_history(site, kept.start..60_000);
}

#[test]
fn the_oldest_goes_at_max_disk() {
    on_each_broker(&stream("max_disk = '512KiB'"), stays_within_max_disk);
}

fn refuses_until_read(site: &Site) {
    let next = fill(site, "full");
    assert!(size(site) <= LIMIT);
    expect_history(site, 0..next);
    expect_taken(site, "slow", 0..next);
    eventually("space", || try_append(site, next..next + 1000).status == 200);
    expect_taken(site, "slow", next..next + 1000);
    assert_eq!(site.metric("quintet_messages_dropped_total"), 0);
}

fn refusing() -> String {
    stream("max_disk = '512KiB'") + &reader("slow", "")
}

#[test]
fn sends_are_refused_while_a_reader_needs_the_oldest() {
    on_each_broker(&refusing(), refuses_until_read);
}

fn overtakes_and_counts(site: &Site) {
    for first in (0..60_000).step_by(1000) {
        append(site, first..first + 1000);
        expect_taken(site, "fast", first..first + 1000);
    }
    let kept = extent(site);
    assert!(kept.start > 0 && size(site) <= LIMIT);
    // It is counted although nobody asks the reader for anything.
    site.await_metric(r#"quintet_reader_dropped_total{queue="slow"}"#, kept.start as u64);
    site.await_dropped("overflow", kept.start as u64);
    expect_taken(site, "slow", kept);
}

fn dropping() -> String {
    let readers = reader("slow", "") + &reader("fast", "");
    stream("max_disk = '512KiB'\nwhen_full = 'drop-oldest'") + &readers
}

#[test]
fn drop_oldest_is_counted_for_the_reader_that_loses() {
    on_each_broker(&dropping(), overtakes_and_counts);
}

fn deletes_up_to_a_time(site: &Site) {
    append_by(site, 0..10, 1);
    let middle = format!("until={}", now());
    append(site, 10..5000);
    assert_eq!(delete_history(site, &middle), json!({"deleted": 0, "held_by": ["slow"]}));
    expect_taken(site, "slow", 0..5000);
    assert_eq!(delete_history(site, &middle), json!({"deleted": 10}));
    expect_history(site, 10..5000);
    assert_eq!(delete_history(site, ""), json!({"deleted": 4990}));
    assert_eq!(size(site), 0);
}

#[test]
fn a_delete_stops_at_its_time_and_at_the_slowest_reader() {
    on_each_broker(&(stream("") + &reader("slow", "")), deletes_up_to_a_time);
}

#[test]
fn history_gives_way_when_anything_else_needs_the_disk() {
    let broker = Durable::start(&stream(""), "--max-disk 8MiB");
    append(&broker, 0..300_000);
    let before = extent(&broker);
    assert!(before.start > 0 && size(&broker) > 3 << 20, "{before:?}");
    let capacity = broker.http().get("/v1/overview").ok()["capacity"].take();
    assert!(capacity[0]["used_ratio"].as_f64() < Some(0.5), "{capacity}");
    numbered::send(&broker, "jobs", 0..3000);
    let after = extent(&broker);
    assert!(after.start > before.start);
    expect_history(&broker, after);
    assert_eq!(broker.metric("quintet_requests_refused_total"), 0);
}

#[test]
fn a_disk_that_is_full_of_unread_history_can_be_read_and_restarted() {
    let mut broker = Durable::start(&(stream("") + &reader("slow", "")), "--max-disk 8MiB");
    let next = fill(&broker, "disk is full");
    broker.restart(Broker::kill);
    expect_taken(&broker, "slow", 0..next);
    eventually("space", || try_append(&broker, next..next + 1000).status == 200);
    expect_taken(&broker, "slow", next..next + 1000);
}

#[test]
fn without_a_data_directory_it_leaves_memory_to_the_queues() {
    let flags = "--max-memory 8MiB --max-message 256KiB";
    let broker = Files::new(stream("")).serve().args(flags).start();
    append_by(&broker, 0..200_000, 1000);
    assert!(extent(&broker).start > 0 && size(&broker) <= 4 << 20);
    numbered::send(&broker, "jobs", 0..4000);
    // Reading takes memory too, so more of the history may go meanwhile.
    let found = offsets(&read(&broker, ""));
    let kept = Vec::from_iter(extent(&broker));
    assert!(kept.last() == Some(&199_999) && found.ends_with(&kept), "{} are kept", kept.len());
}

#[test]
fn streams_that_drop_their_oldest_never_fill_the_memory() {
    let streams = "[[stream]]\nmatch = 'other'\nwhen_full = 'drop-oldest'\n\
        [[queue]]\nmatch = 'b'\nfrom = 'room:other'\n";
    let config = stream("when_full = 'drop-oldest'") + &reader("a", "") + streams;
    let broker = Files::new(config).serve().args("--max-memory 8MiB --max-message 256KiB").start();
    for first in (0..10_000).step_by(100) {
        for room in ["logs", "other"] {
            let lines = numbered::lines(first..first + 100);
            broker.http().post(&format!("/v1/rooms/{room}/batch"), lines).ok();
        }
    }
}

#[test]
fn many_quiet_streams_give_their_memory_back() {
    let config = stream("") + "[[stream]]\nmatch = 'app*'";
    let broker = Durable::start(&config, "--max-memory 8MiB --max-message 256KiB --sync 1s");
    for app in 0..900 {
        let target = format!("/v1/rooms/app{app}/batch");
        eventually("space", || broker.http().post(&target, numbered::lines(0..14)).status == 200);
    }
    let first = broker.http().get("/v1/rooms/app0/messages").ok();
    assert_eq!(first["messages"][13]["body"], numbered::body(13));
}

mod cluster {
    use super::*;

    #[test]
    #[ignore = "needs nats-server"]
    fn history_goes_by_the_same_rules() {
        in_a_cluster(&aging(), ages_out_once_read);
        in_a_cluster(&stream("max_disk = '512KiB'"), stays_within_max_disk);
        in_a_cluster(&refusing(), refuses_until_read);
        in_a_cluster(&dropping(), overtakes_and_counts);
        in_a_cluster(&(stream("") + &reader("slow", "")), deletes_up_to_a_time);
    }
}
