//! Syslog over a stream.

use crate::support::Site;
use crate::support::wire::http::request;

dialogues!(
    both_framings_may_mix_and_be_split_anywhere,
    a_nul_ends_a_line_but_not_a_counted_record,
    only_a_line_may_be_ended_by_a_close,
    an_oversized_record_is_skipped_and_counted,
    a_web_page_cannot_post_records,
    records_are_found_as_shippers_frame_them,
);

fn both_framings_may_mix_and_be_split_anywhere(site: &Site) {
    let stream = b"<34>Oct 11 22:14:15 host su: caf\xE9\r\n\n21 <13>1 - - - - - - a\nb5 <1>c\n404 is no count\n";
    let records = [
        "<34>Oct 11 22:14:15 host su: caf\\xe9",
        "<13>1 - - - - - - a\\nb",
        "<1>c",
        "404 is no count",
    ];
    for size in [stream.len(), 1] {
        let (mut client, mut total) = (
            site.connect("syslog"),
            site.metric("quintet_received_bytes_total{protocol=\"syslog\"}"),
        );
        for piece in stream.chunks(size) {
            client.send(piece);
            total += piece.len() as u64;
            site.await_metric("quintet_received_bytes_total{protocol=\"syslog\"}", total);
        }
        client.half_close().expect_closed();
        assert_eq!(site.http().drain("syslog"), records);
    }
}

fn a_nul_ends_a_line_but_not_a_counted_record(site: &Site) {
    site.connect("syslog").send("<1>a\0<1>b\n\x005 <1>\0c").half_close().expect_closed();
    assert_eq!(site.http().drain("syslog"), ["<1>a", "<1>b", "<1>\\x00c"]);
}

fn only_a_line_may_be_ended_by_a_close(site: &Site) {
    for stream in ["<1>a\n<1>b", "4 <1>c9 <1>d"] {
        site.connect("syslog").send(stream).half_close().expect_closed();
    }
    assert_eq!(site.http().drain("syslog"), ["<1>a", "<1>b", "<1>c"]);
}

fn an_oversized_record_is_skipped_and_counted(site: &Site) {
    let large = format!("<1>{}", "x".repeat(2 << 20));
    let stream = format!("{large}\n<1>a\n{} {large}4 <1>b", large.len());
    site.connect("syslog").send(stream).half_close().expect_closed();
    assert_eq!(site.http().drain("syslog"), ["<1>a", "<1>b"]);
    site.await_dropped("too_large", 2);
}

fn a_web_page_cannot_post_records(site: &Site) {
    site.connect("syslog").send(request("POST /", &[], "<1>a\n")).read_until_cut_off();
    assert_eq!(site.http().counts("syslog"), [0, 0, 0]);
}

fn records_are_found_as_shippers_frame_them(site: &Site) {
    let cases: [(&str, &[&str]); 9] = [
        ("8 <13>one\n10 <13>two\r\n\0", &["<13>one", "<13>two"]),
        (r#"9 {"msg":1}9 {"msg":2}"#, &[r#"{"msg":1}"#, r#"{"msg":2}"#]),
        ("10 {\"msg\":1}\n9 {\"msg\":2}\n2 {}", &[r#"{"msg":1}"#, r#"{"msg":2}"#, "{}"]),
        ("200 {\"status\":\"ok\"}\n9 {\"msg\":1}\n", &[r#"200 {"status":"ok"}"#, r#"9 {"msg":1}"#]),
        ("200 {\"status\":\nlast", &[r#"200 {"status":"#, "last"]),
        (
            "<11>a\0<11>failed\nTraceback:\n  line 1\0",
            &["<11>a", r"<11>failed\nTraceback:\n  line 1"],
        ),
        ("<11>a\0<11>b\n5 <11>c<11>d\n", &["<11>a", "<11>b", "<11>c", "<11>d"]),
        (
            "<13>failed\n200 <html> was it\n<13>next\n",
            &["<13>failed", "200 <html> was it", "<13>next"],
        ),
        ("<13>a\r<13>b\r", &["<13>a", "<13>b"]),
    ];
    for (stream, records) in cases {
        site.connect("syslog").send(stream).half_close().expect_closed();
        assert_eq!(site.http().drain("syslog"), records, "{stream:?}");
    }
}
