//! What real shippers and load balancers send.

use std::io::Write;
use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;

use prost::Message;

use crate::support::files::{Files, listen, start};
use crate::support::otlp::export;
use crate::support::tls::Authority;
use crate::support::wire::http::request;
use crate::support::{Broker, Launch, eventually};

const JSON: &str = "Content-Type: application/json";
const PROXY_V1: &[u8] = b"PROXY TCP4 10.0.0.7 10.0.0.1 4711 514\r\n";
const PROXY_V2: &[u8] =
    b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\x0a\0\0\x08\x0a\0\0\x01\x12\x67\x02\x02";

#[track_caller]
fn await_bodies(broker: &Broker, expected: &[&str]) {
    eventually("the records", || broker.http().counts("syslog")[0] >= expected.len() as u64);
    assert_eq!(broker.http().drain("syslog"), expected);
}

#[test]
fn a_datagram_loses_its_trailer() {
    let broker = Broker::start("--listen syslog-udp=127.0.0.1:0");
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    for record in ["<13>one\n", "<13>two\0", "\n", "<13>a\nb\r\n\0"] {
        socket.send_to(record.as_bytes(), broker.address("syslog-udp").tcp()).unwrap();
    }
    await_bodies(&broker, &["<13>one", "<13>two", r"<13>a\nb"]);
}

#[test]
fn a_record_without_an_end_is_kept_after_a_silence_and_the_stream_goes_on() {
    let broker = Broker::start("--stall-timeout 300ms");
    let mut sender = broker.connect("syslog");
    for record in ["<13>one", "<13>two"] {
        sender.send(record);
        await_bodies(&broker, &[record]);
    }
}

#[test]
fn a_listener_can_fix_its_framing() {
    for (framing, stream, records) in [
        ("newline", "5 <13>a\0b\n", &[r"5 <13>a\x00b"][..]),
        ("nul", "<13>a\n<13>b\0c\0", &[r"<13>a\n<13>b", "c"]),
        ("octet-counted", "5 plain\n3 a\nbno count\n", &["plain", r"a\nb"]),
    ] {
        let config = listen("syslog", &format!("framing = '{framing}'")) + &listen("http", "");
        let broker = Files::new(config).serve_as_listed().start();
        broker.connect("syslog").send(stream).half_close().read_until_cut_off();
        await_bodies(&broker, records);
    }
}

#[test]
fn a_proxy_header_names_the_source_where_it_is_expected() {
    let config = ["syslog", "http"].map(|kind| listen(kind, "proxy_protocol = true")).concat();
    let broker = Files::new(config).serve_as_listed().start();
    for (header, source) in
        [(PROXY_V1, "10.0.0.7"), (PROXY_V2, "10.0.0.8"), (b"PROXY UNKNOWN\r\n", "127.0.0.1")]
    {
        broker.connect("syslog").send([header, b"<13>hi\n"].concat()).half_close().expect_closed();
        let mut http = broker.http();
        http.send(header);
        let taken = http.take("syslog", "max=9");
        assert_eq!((taken.len(), &*taken[0].headers["quintet.source.address"]), (1, source));
    }
    broker.connect("syslog").send("<13>direct\n").read_until_cut_off();
    eventually("the warning", || broker.process.log().contains("no PROXY header came"));
}

#[test]
fn an_unexpected_proxy_header_ends_the_connection_and_the_log_names_the_setting() {
    let files = Files::new(
        ["syslog", "http", "lineup", "minimonkey"].map(|kind| listen(kind, "")).concat()
            + &listen("otlp", "tls = { cert = 'tls.crt', key = 'tls.key' }"),
    );
    Authority::new("authority").install(files.0.path());
    let broker = files.serve_as_listed().start();
    for kind in broker.listeners() {
        for header in [PROXY_V1, PROXY_V2] {
            assert_eq!(
                broker.connect(kind).send([header, b"<13>hi\n"].concat()).read_until_cut_off(),
                b""
            );
        }
    }
    eventually("the warnings", || {
        broker.process.log().matches("set proxy_protocol = true").count() == 10
    });
    assert_eq!(broker.http().counts("syslog"), [0, 0, 0]);
}

#[test]
fn a_unix_socket_gets_its_mode() {
    let table = |mode| {
        format!("[[listen]]\nprotocol = 'syslog-udp'\naddress = 'unix:log'\nmode = {mode}\n")
    };
    for mode in ["'0662'", "'662'", "0o662"] {
        let files = Files::new(table(mode));
        let _broker = files.serve_as_listed().start();
        assert_eq!(
            std::fs::metadata(files.path("log")).unwrap().permissions().mode() & 0o777,
            0o662
        );
    }
    Files::new(table("666")).check().run().expect_complaint("octal");
    for key in ["mode = '0666'", "framing = 'nul'"] {
        Files::new(listen("http", key)).check().run().expect_complaint("only");
    }
}

#[test]
fn batches_are_cut_as_their_senders_meant() {
    let broker = Broker::start("");
    let cases: [(&str, &str, &[&str], u64); 7] = [
        (JSON, r#"{"n":1}{"n":2} {"n":3}"#, &[r#"{"n":1}"#, r#"{"n":2}"#, r#"{"n":3}"#], 0),
        (JSON, "{\"n\":1,\n{\"n\":2}\n", &[r#"{"n":2}"#], 1),
        (JSON, "{\"n\":[\n{\"n\":2}\n{\"n\":3}", &[r#"{"n":2}"#, r#"{"n":3}"#], 1),
        (
            "Content-Type: application/cloudevents+json",
            "{\n \"id\": 1\n}\n",
            &[r#"{\n "id": 1\n}"#],
            0,
        ),
        ("Content-Type: application/cloudevents-batch+json", "[{},\n{}]", &["{}", "{}"], 0),
        ("Content-Type: text/plain", "[\n 1,\n 2\n]\n", &["1", "2"], 0),
        ("Content-Type: text/plain", "a\rb\r", &["a", "b"], 0),
    ];
    let mut http = broker.http();
    for (media_type, body, records, rejected) in cases {
        assert_eq!(
            http.call("POST /v1/queues/q/batch", &[media_type], body).ok()["rejected"],
            rejected
        );
        assert_eq!(http.drain("q"), records, "{body:?}");
    }
    let (protobuf, pack) =
        (export(["a".to_owned()]).encode_to_vec(), b"\x82\xa3log\xa2a\n\xa1n\x0a".to_vec());
    for (media_type, body, cause) in [
        ("application/x-protobuf", &protobuf, "/v1/logs"),
        ("application/octet-stream", &protobuf, "/v1/logs"),
        ("application/msgpack", &pack, "json_lines"),
        ("text/plain", &pack, "json_lines"),
    ] {
        http.call("POST /v1/queues/q/batch", &[&format!("Content-Type: {media_type}")], body)
            .fails(415, cause);
    }
    assert_eq!(broker.metric("quintet_refusals_total{reason=\"unsupported_media_type\"}"), 4);
}

#[test]
fn every_compression_is_read_and_has_the_same_bound() {
    let broker = Broker::start("--max-request 2MiB");
    for (content, status) in [(b"a\nb".to_vec(), 200), (vec![b'\n'; (2 << 20) + 1], 413)] {
        let (mut framed, mut zlib) = (
            snap::write::FrameEncoder::new(Vec::new()),
            flate2::write::ZlibEncoder::new(Vec::new(), Default::default()),
        );
        framed.write_all(&content).and(zlib.write_all(&content)).unwrap();
        for (name, body) in [
            ("zstd", zstd::bulk::compress(&content, 3).unwrap()),
            ("zstd", zstd::stream::encode_all(&*content, 3).unwrap()),
            ("snappy", snap::raw::Encoder::new().compress_vec(&content).unwrap()),
            ("Snappy", framed.into_inner().unwrap()),
            ("deflate", zlib.finish().unwrap()),
        ] {
            let (mut http, field) = (broker.http(), format!("Content-Encoding: {name}"));
            assert_eq!(
                http.call("POST /v1/queues/q/batch", &[&field], &body).status,
                status,
                "{name}"
            );
            assert_eq!(http.drain("q").len(), if status == 200 { 2 } else { 0 });
            assert!(
                [400, 413].contains(
                    &http
                        .call("POST /v1/queues/q/batch", &[&field], &body[..body.len() * 2 / 3])
                        .status
                )
            );
        }
    }
}

#[test]
fn the_password_of_basic_is_the_token() {
    let broker = start(
        "user = [{ name = 'anonymous' }, { name = 'ship', token = 'a:b', send = ['queue:q'] }]",
    );
    let send = |login: &str| {
        broker
            .http()
            .call("POST /v1/queues/q/batch", &[&format!("Authorization: basic {login}")], "x")
            .status
    };
    // These are "any:a:b", and "a:b".
    assert_eq!(["YW55OmE6Yg==", "YTpi", "!"].map(send), [200, 401, 401]);
}

#[test]
fn a_refusal_names_its_limit_is_counted_and_is_logged_once() {
    let broker = start("queue = [{ match = 'q', max_length = 2 }]");
    let mut http = broker.http();
    for _ in 0..3 {
        http.post("/v1/queues/q/batch", "a\nb\nc")
            .fails(413, "3 records, and the max_length of the queue \"q\" is 2");
        http.post("/v1/logs", "").fails(404, "/v1/queues/NAME/v1/logs");
        http.get("/v1/queues/q/batch").fails(405, "GET");
    }
    for reason in ["too_large", "not_found", "method_not_allowed"] {
        broker.await_refusals(reason, 3);
        let is_it = |line: &&str| line.contains(reason) && line.contains("\"peer\":\"127.0.0.1:");
        eventually("one line", || broker.process.log().lines().filter(is_it).count() == 1);
    }
}

#[test]
fn the_data_ports_answer_probes_and_tell_their_idle_timeout() {
    let broker = Broker::start("--stall-timeout 45s");
    for mut http in [broker.http(), broker.otlp()] {
        http.send(request("HEAD /readyz", &[], "")).expect("HTTP/1.1 200");
        while !http.read_line("\r\n").is_empty() {}
        for (path, text) in [("/readyz/", "ready\n"), ("/healthz", "ok\n")] {
            let answer = http.call(&format!("GET {path}"), &["Host: 10.0.0.7"], "");
            assert_eq!(
                (&*answer.bytes, answer.header("keep-alive")),
                (text.as_bytes(), Some("timeout=45"))
            );
        }
    }
    broker.http().post("/v1/queues/q/batch/", "x").ok();
}

#[test]
fn send_reads_lines_that_end_in_cr_and_names_indented_json() {
    let broker = Broker::start("");
    let send = |input: &str, flags: &str| {
        let command = format!(
            "printf '{input}' | \"$0\" send q --url {} {flags}",
            broker.address("http").tcp()
        );
        Launch::tool("sh").arg("-c").arg(command).arg(crate::support::binary()).run()
    };
    assert!(send(r"a\rb\r", "").status.success());
    send(r#"{\n  "a": 1\n}\n"#, "").expect_complaint("jq -c");
    assert!(send(r"[\n]\n", "--lines").status.success());
    assert_eq!(broker.http().drain("q"), ["a", "b", "[", "]"]);
}
