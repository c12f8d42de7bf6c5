//! Reading a stream by offset, by time and by filter, in both directions.

use serde_json::{Value, json};

use super::{Durable, bodies, in_a_cluster, now, on_each_broker};
use crate::support::log_lines::log_line;
use crate::support::streams::{append, append_by, is_error, offsets, page, read, stream};
use crate::support::wire::http::{request, segment};
use crate::support::{Site, files, takes_at_least};

fn found(page: &Value) -> Vec<usize> {
    offsets(page["messages"].as_array().unwrap())
}

fn pages_in_both_directions(site: &Site) {
    append(site, 0..5000);
    append_by(site, 5000..5010, 1);
    for (options, expected, next, end) in [
        ("max=2", &[0, 1][..], 2, false),
        ("max=3&offset=4999", &[4999, 5000, 5001], 5002, false),
        ("offset=5008", &[5008, 5009], 5010, true),
        ("offset=5010", &[], 5010, true),
        ("order=newest&max=2", &[5009, 5008], 5007, false),
        ("order=newest&max=3&offset=5000", &[5000, 4999, 4998], 4997, false),
        ("order=newest&offset=1", &[1, 0], 0, true),
    ] {
        let page = page(site, options);
        assert_eq!(
            (&found(&page)[..], &page["next"], &page["end"]),
            (expected, &json!(next), &json!(end)),
            "{options}"
        );
    }
    assert_eq!(found(&page(site, "")).len(), 100);
    assert!(offsets(&read(site, "order=newest")).into_iter().eq((0..5010).rev()));
}

#[test]
fn a_page_goes_on_where_the_last_ended() {
    on_each_broker(&stream(""), pages_in_both_directions);
}

fn finds_times(site: &Site) {
    let times = [0..3000, 3000..3002, 3002..3004, 3004..7000].map(|numbers| {
        let before = now();
        append(site, numbers);
        before
    });
    for (options, expected) in [
        (format!("since={}", times[1]), 3000..7000),
        (format!("until={}", times[2]), 0..3002),
        (format!("since={}&until={}", times[2], times[3]), 3002..3004),
        (format!("since={}", now()), 0..0),
        ("since=1h".to_owned(), 0..7000),
        ("until=1h".to_owned(), 0..0),
    ] {
        assert_eq!(offsets(&read(site, &options)), Vec::from_iter(expected.clone()), "{options}");
        let backwards = offsets(&read(site, &format!("{options}&order=newest")));
        assert_eq!(backwards, Vec::from_iter(expected.rev()), "{options}");
    }
}

#[test]
fn a_time_range_has_exactly_its_messages() {
    on_each_broker(&stream(""), finds_times);
}

fn filters(site: &Site) {
    append(site, 0..20_000);
    let matches = |filter: &str| offsets(&read(site, &format!("where={}", segment(filter))));
    let line: Value = serde_json::from_str(&log_line(12_345)).unwrap();
    let id = line["trace_id"].as_str().unwrap();
    assert_eq!(matches(id), [12_345]);
    assert_eq!(matches(&format!("trace_id={id}")), [12_345]);
    assert_eq!(matches(&format!("-{id}")).len(), 19_999);
    assert_eq!(matches("severity>=error"), Vec::from_iter((0..20_000).filter(is_error)));
    assert_eq!(matches("service=checkout quintet.source.protocol=http").len(), 20_000);
    assert_eq!(matches("service=other"), [0; 0]);
}

#[test]
fn a_filter_finds_words_fields_and_headers() {
    on_each_broker(&stream(""), filters);
}

/// A search skips the blocks in which it cannot see a filter's values.
#[test]
fn a_value_is_found_however_it_is_written() {
    for (body, filter) in [
        (r#"{"city":"K\u00f6ln"}"#, "city=Köln"),
        (r#"{"word":"\u0061bc"}"#, "word=abc"),
        (r#"{"path":"\/a\/b"}"#, "path=/a/b"),
        (r#"said="a \"b\"""#, r#"said="a \"b\"""#),
        (r#"{"level":"ERROR"}"#, "severity=error"),
        (r#"{"level":50}"#, "severity>=error"),
        (r#"{"status":5e2}"#, "status>=500"),
        ("<11>1 - host app - - - failed", "severity=error"),
        ("<11>1 - host app - - - failed", "service.name=app"),
    ] {
        let broker = files::start(&stream(""));
        broker.http().post("/v1/rooms/logs/messages", body).ok();
        assert_eq!(
            bodies(&read(&broker, &format!("where={}", segment(filter)))),
            [body],
            "{filter}"
        );
    }
}

#[test]
fn a_page_ends_after_bounded_work_even_without_a_match() {
    const LINES: usize = 250_000;
    let broker = Durable::start(&stream(""), "");
    append(&broker, 0..LINES);
    let first = page(&broker, "where=nowhere");
    assert_eq!((&first["messages"], &first["end"]), (&json!([]), &json!(false)));
    assert!((100_000..LINES as u64).contains(&first["next"].as_u64().unwrap()), "{first}");

    // Many more searches than may run at once are abandoned, and others still get their turn.
    for _ in 0..50 {
        broker.http().send(request("GET /v1/rooms/logs/messages?where=a%3Db*", &[], ""));
    }
    append(&broker, LINES..LINES + 1);
    assert_eq!(found(&page(&broker, "order=newest&max=1")), [LINES]);
    broker.await_connections("http", 0);
}

fn waits_for_a_match(site: &Site) {
    takes_at_least(200, || assert_eq!(page(site, "wait=200ms")["messages"], json!([])));
    let mut waiting = site.http();
    waiting.send(request("GET /v1/rooms/logs/messages?wait=1h&where=severity%3Derror", &[], ""));
    let error = (0..).find(is_error).unwrap();
    append_by(site, 0..error + 1, 1);
    assert_eq!(found(&waiting.answer().ok()), [error]);
}

#[test]
fn a_read_can_wait_for_a_match() {
    on_each_broker(&stream(""), waits_for_a_match);
}

#[test]
fn a_stop_ends_a_wait() {
    let broker = files::start(&stream(""));
    let mut waiting = broker.http();
    waiting.get("/v1/rooms/logs").ok();
    waiting.send(request("GET /v1/rooms/logs/messages?wait=1h", &[], ""));
    page(&broker, "wait=100ms");
    broker.stop();
    assert_eq!(waiting.answer().ok()["messages"], json!([]));
}

#[test]
fn a_bad_option_is_named() {
    let broker = files::start(&stream(""));
    for option in [
        "since=yesterday",
        "until=",
        "offset=-1",
        "max=0",
        "order=up",
        "where=a%3E",
        "wait=x",
        "from=1",
    ] {
        let name = option.split('=').next().unwrap();
        broker.http().get(&format!("/v1/rooms/logs/messages?{option}")).fails(400, name);
    }
    for options in [
        "offset=18446744073709551615",
        "offset=18446744073709551615&order=newest",
        "since=500years",
    ] {
        assert_eq!(page(&broker, options)["end"], true, "{options}");
    }
}

mod cluster {
    use super::*;

    #[test]
    #[ignore = "needs nats-server"]
    fn any_replica_searches() {
        for test in [pages_in_both_directions, finds_times, filters, waits_for_a_match] {
            in_a_cluster(&stream(""), test);
        }
    }
}
