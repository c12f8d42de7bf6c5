//! HTTP batches, in the forms that log shippers send.

use serde_json::json;

use crate::support::Site;
use crate::support::wire::http::gzip;

dialogues!(
    records_keep_their_exact_bytes,
    utf16_is_converted_or_named,
    a_bad_record_does_not_cost_the_others,
    gzip_is_accepted,
    a_body_that_cannot_be_read_leaves_nothing,
    a_batch_of_ten_megabytes_goes_in,
);

const BATCH: &str = "POST /v1/queues/q/batch";
const JSON: &str = "Content-Type: application/json; charset=utf-8";
const TEXT: &str = "Content-Type: text/plain";
const GZIP: &str = "Content-Encoding: gzip";

#[track_caller]
fn expect_records(site: &Site, headers: &[&str], body: impl AsRef<[u8]>, records: &[&str]) {
    let mut http = site.http();
    assert_eq!(
        http.call(BATCH, headers, body).tally(),
        json!({ "accepted": records.len(), "rejected": 0 })
    );
    assert_eq!(http.drain("q"), records);
}

fn records_keep_their_exact_bytes(site: &Site) {
    expect_records(site, &[], b"\xEF\xBB\xBFa \r\n\r\n\n caf\xE9", &["a ", " caf\\xe9"]);
    expect_records(site, &[TEXT], "[1,2]", &["[1,2]"]);
    expect_records(
        site,
        &[JSON],
        "\u{feff}[{\"b\": 1.0, \"a\":1e400},\r\n \"s\"]",
        &["{\"b\": 1.0, \"a\":1e400}", "\"s\""],
    );
    expect_records(site, &[JSON], "{\n\"a\":1}\n", &["{\\n\"a\":1}"]);
    expect_records(site, &[JSON], "{\"a\":1}\r\n{\"a\":2}\r\n", &["{\"a\":1}", "{\"a\":2}"]);
    expect_records(site, &[JSON], "[]", &[]);
    expect_records(site, &[TEXT], "", &[]);
}

fn utf16_is_converted_or_named(site: &Site) {
    expect_records(site, &[TEXT], b"\xFF\xFEa\0\r\0\n\0\xE9\0", &["a", "\\xc3\\xa9"]);
    expect_records(site, &[JSON], b"\xFE\xFF\0[\x001\0]", &["1"]);
    site.http().call(BATCH, &[], b"a\0b\0\n\0").fails(400, "UTF-16");
}

fn a_bad_record_does_not_cost_the_others(site: &Site) {
    let mut http = site.http();
    let answer = http.call(BATCH, &[JSON], format!("1\n\"{}\"\n{{oops\n2\n", "x".repeat(1 << 20)));
    let errors = json!([{ "index": 1, "reason": "message is too large" }, { "index": 2, "reason": "the line is not JSON" }]);
    assert_eq!(answer.tally(), json!({ "accepted": 2, "rejected": 2, "errors": errors }));
    assert_eq!(http.drain("q"), ["1", "2"]);
    site.await_refusals("too_large", 1);
}

fn gzip_is_accepted(site: &Site) {
    expect_records(site, &[GZIP, JSON], gzip("[1,2]"), &["1", "2"]);
    expect_records(site, &[GZIP], [gzip("a\n"), gzip("b\n")].concat(), &["a", "b"]);
}

fn a_body_that_cannot_be_read_leaves_nothing(site: &Site) {
    let (mut http, packed) = (site.http(), gzip("a\nb\n"));
    http.call(BATCH, &[JSON], "[\n1,\n2\n").fails(400, "JSON");
    http.call(BATCH, &[JSON], "// note\n[1,2]\n").fails(400, "JSON");
    http.call(BATCH, &[GZIP], &packed[..packed.len() - 4]).fails(400, "gzip");
    http.call(BATCH, &[], &packed).fails(400, "Content-Encoding: gzip");
    http.call(BATCH, &["Content-Encoding: br"], "a").fails(415, "gzip");
    let mut cut_short = site.http();
    cut_short.send(format!("{BATCH} HTTP/1.1\r\nContent-Length: 9\r\n\r\na\nb\n")).half_close();
    cut_short.read_until_cut_off();
    assert_eq!(http.counts("q"), [0, 0, 0]);
}

fn a_batch_of_ten_megabytes_goes_in(site: &Site) {
    let mut http = site.http();
    http.put("q", &format!("{}\n", "x".repeat(999)).repeat(10_000));
    assert_eq!(http.counts("q"), [10_000, 0, 0]);
}
