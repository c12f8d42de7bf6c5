//! History as events, followed by live messages.

use std::thread;

use serde_json::Value;

use super::{delete_history, in_a_cluster, now, on_each_broker};
use crate::support::log_lines::log_line;
use crate::support::streams::{append, append_by, is_error, stream};
use crate::support::wire::http::Events;
use crate::support::{Site, files};

#[track_caller]
fn expect(events: &mut Events, numbers: impl IntoIterator<Item = usize>) {
    for number in numbers {
        assert_eq!(events.event(), format!("id: {number}\ndata: {}", log_line(number)));
    }
}

fn has_no_seam(site: &Site) {
    append(site, 0..4000);
    thread::scope(|scope| {
        scope.spawn(|| append_by(site, 4000..5000, 5));
        expect(&mut site.events_with("logs", "?offset=10", &[]), 10..5000);
    });
}

#[test]
fn history_and_live_messages_have_no_gap_or_repeat() {
    on_each_broker(&stream(""), has_no_seam);
}

#[test]
fn they_start_at_a_time_or_after_the_last_event() {
    let broker = files::start(&stream(""));
    append(&broker, 0..50);
    let since = format!("?since={}", now());
    append(&broker, 50..100);
    expect(&mut broker.events_with("logs", &since, &[]), 50..100);
    // A browser repeats its first address when it reconnects.
    expect(&mut broker.events_with("logs", "?offset=0", &["Last-Event-ID: 89"]), 90..100);
    // This one was connected to a broker that has lost its history.
    expect(&mut broker.events_with("logs", "", &["Last-Event-ID: 500"]), 0..100);
    let mut errors = broker.events_with("logs", "?offset=0&where=severity%3Derror", &[]);
    append(&broker, 100..200);
    expect(&mut errors, (0..200).filter(is_error));

    let event = broker.events_with("logs", "?offset=7&envelope=true", &[]).event();
    let message: Value =
        serde_json::from_str(event.strip_prefix("id: 7\ndata: ").unwrap()).unwrap();
    assert!(message["offset"] == 7 && message["body"] == log_line(7), "{message}");
}

#[test]
fn what_has_gone_is_announced() {
    let broker = files::start(&stream(""));
    append(&broker, 0..5);
    delete_history(&broker, "");
    append(&broker, 5..6);
    let mut events = broker.events_with("logs", "?offset=2", &[]);
    assert_eq!(events.event(), "event: missed\ndata: {\"missed\":3}");
    expect(&mut events, [5]);
}

#[test]
fn a_stop_ends_them() {
    let broker = files::start(&stream(""));
    append(&broker, 0..1);
    let mut events = broker.events_with("logs", "?offset=0", &[]);
    expect(&mut events, [0]);
    broker.stop();
    assert!(events.client.read_until_cut_off().ends_with(b"0\r\n\r\n"));
}

mod cluster {
    use super::*;

    #[test]
    #[ignore = "needs nats-server"]
    fn any_replica_serves_them() {
        in_a_cluster(&stream(""), has_no_seam);
    }
}
