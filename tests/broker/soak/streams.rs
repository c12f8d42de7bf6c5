//! A lasting stream with a short memory, a filter before it, and two readers behind it.

use super::run::{Run, expect_bodies, gather, numbered};
use crate::support::files::bearer;
use crate::support::wire::http::Http;
use crate::support::{GOD_TOKEN, eventually};

pub fn sifted_and_read_twice(run: &Run) {
    let mut http = run.dial().http();
    run.rounds(|_| round(run, &mut http));
}

/// Readers never retire, so what they keep from their first use belongs to the start.
pub fn use_once(run: &Run) {
    let mut http = run.dial().http();
    round(run, &mut http);
    eventually("the history to expire", || {
        let stream = http.call("GET /v1/rooms/history", &[&bearer(GOD_TOKEN)], "").ok();
        stream["first"] == stream["next"]
    });
    eventually("the room to retire", || {
        !run.site.metrics().contains("quintet_room_published_total{")
    });
}

/// A route drops the lines that say `chaff`. One reader takes all the rest, and one leases the `wheat`.
fn round(run: &Run, http: &mut Http) {
    let [chaff, straw, wheat] =
        ["chaff", "straw", "wheat"].map(|kind| numbered(&run.name(kind), 0..300));
    let lines = [&straw[..], &chaff, &wheat].concat();
    http.call("POST /v1/rooms/history/batch", &[&bearer(GOD_TOKEN)], lines.join("\n")).ok();
    run.ledger.sent("http", lines.len());
    run.ledger.dropped("filtered", chaff.len());

    run.collect(http, "everything", &[&straw[..], &wheat].concat());
    let leased = gather(http, "wheat", "lease=1h", wheat.len());
    expect_bodies(&leased, &wheat);
    assert_eq!(http.settle("wheat", "ack", &leased), wheat.len() as u64);
    run.ledger.taken("http", wheat.len());
}
