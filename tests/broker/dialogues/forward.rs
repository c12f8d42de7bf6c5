//! Fluent Forward.

use serde_json::json;

use crate::support::Site;
use crate::support::wire::forward::{SECONDS, ack, array, chunk, entry, map, record, text, time};
use crate::support::wire::http::{bodies, gzip};

dialogues!(
    every_mode_and_every_kind_of_time,
    a_chunk_is_stored_once,
    fluent_bit_s_equal_lines_stay_and_its_group_marks_go,
    a_bad_record_costs_no_other,
    what_is_not_logs_is_refused,
);

fn logs(texts: &[&str]) -> Vec<String> {
    texts.iter().map(|text| json!({ "log": text }).to_string()).collect()
}

fn every_mode_and_every_kind_of_time(site: &Site) {
    let whole = [&[0xce][..], &SECONDS.to_be_bytes()].concat();
    let float = [&[0xcb][..], &(f64::from(SECONDS) + 0.5).to_be_bytes()].concat();
    let with_metadata = array(&[time(), map(&[])]);
    let options = map(&[("compressed", text("gzip")), ("chunk", text("last"))]);
    let frames = [
        array(&[text("app"), whole, record("a")]),
        vec![0xc0],
        array(&[text("app"), float, record("b"), vec![0xc0]]),
        array(&[text("app"), with_metadata.clone(), record("c")]),
        array(&[text("app"), array(&[entry("d"), array(&[with_metadata, record("e")])])]),
        array(&[text("app"), text([entry("f"), entry("g")].concat()), map(&[])]),
        array(&[text("é"), text([gzip(entry("h")), gzip(entry("i"))].concat()), options]),
    ];
    site.connect("forward").send(frames.concat()).expect(ack("last"));
    let taken = site.http().take("logs", "max=100");
    assert_eq!(bodies(&taken), logs(&["a", "b", "c", "d", "e", "f", "g", "h", "i"]));
    let stamped = |tag, fraction| json!({ "tag": tag, "timestamp": format!("2026-01-02T03:04:05.{fraction}Z") });
    assert_eq!(taken[0].own_headers(), stamped("app", "000000000"));
    assert_eq!(taken[1].own_headers(), stamped("app", "500000000"));
    assert_eq!(taken[4].own_headers(), stamped("app", "000000007"));
    assert_eq!(taken[8].own_headers(), stamped("é", "000000007"));
    assert_eq!(taken[8].headers["quintet.source.protocol"], "forward");
}

fn a_chunk_is_stored_once(site: &Site) {
    for log in ["a", "a", "b"] {
        site.connect("forward").send(chunk("same", &[entry(log)])).expect(ack("same"));
    }
    assert_eq!(site.http().drain("logs"), logs(&["a", "b"]));
}

fn fluent_bit_s_equal_lines_stay_and_its_group_marks_go(site: &Site) {
    let options = map(&[("chunk", text("hash")), ("fluent_signal", vec![0])]);
    let single = array(&[text("app"), time(), record("a"), options]);
    site.connect("forward").send(single.repeat(2)).expect(ack("hash").repeat(2));
    let mark = |last| {
        let time = vec![0xd7, 0, 0xff, 0xff, 0xff, last, 0, 0, 0, 0];
        array(&[array(&[time, map(&[])]), map(&[])])
    };
    let group = [mark(0xff), entry("b"), mark(0xfe)];
    site.connect("forward").send(chunk("id", &group)).expect(ack("id"));
    assert_eq!(site.http().drain("logs"), logs(&["a", "a", "b"]));
}

fn a_bad_record_costs_no_other(site: &Site) {
    let deep = array(&[time(), [vec![0x91; 100_000], vec![1]].concat()]);
    let entries = [entry("a"), deep, vec![0xc0], entry(&"x".repeat(1 << 20)), entry("b")];
    site.connect("forward").send(chunk("id", &entries)).expect(ack("id"));
    assert_eq!(site.http().drain("logs"), logs(&["a", "b"]));
    site.await_dropped("refused", 2);
    site.await_dropped("too_large", 1);
}

fn what_is_not_logs_is_refused(site: &Site) {
    let metrics = array(&[text("app"), array(&[entry("m")]), map(&[("fluent_signal", vec![1])])]);
    site.connect("forward").send([metrics, chunk("id", &[entry("a")])].concat()).expect(ack("id"));
    site.connect("forward").send(r#"["app",1,{"log":"json"}]"#).expect_closed();
    assert_eq!(site.http().drain("logs"), logs(&["a"]));
}
