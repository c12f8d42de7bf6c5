//! Spans, as an OTLP receiver gets them.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::KeyValue;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::trace::v1::Span;
use opentelemetry_proto::tonic::trace::v1::span::SpanKind;
use prost::Message;
use rustix::process::Signal;

use crate::support::wire::QueueProtocol::Lineup;
use crate::support::wire::minimonkey::PUBLISH;
use crate::support::{Broker, Launch, Transport};

/// A head and a body.
type Request = (String, Vec<u8>);

pub struct Collector {
    endpoint: String,
    requests: Arc<Mutex<Vec<Request>>>,
}

impl Collector {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let collector = Self {
            endpoint: format!("http://{}", listener.local_addr().unwrap()),
            requests: Arc::default(),
        };
        let requests = Arc::clone(&collector.requests);
        thread::spawn(move || {
            for socket in listener.incoming() {
                let mut socket = socket.unwrap();
                requests.lock().unwrap().push(read_request(&socket));
                socket
                    .write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")
                    .unwrap();
            }
        });
        collector
    }

    pub fn launch(&self) -> Launch {
        Launch::serve(Transport::Tcp).env("OTEL_EXPORTER_OTLP_ENDPOINT", &self.endpoint)
    }

    /// Stops the broker, which must flush, and returns all spans with the name of their service.
    pub fn spans_of(&self, mut broker: Broker) -> (String, Vec<Span>) {
        assert!(broker.process.stop_with(Signal::TERM).status.success());
        let (mut service, mut spans) = (String::new(), Vec::new());
        for (_, body) in self.requests.lock().unwrap().iter() {
            for group in ExportTraceServiceRequest::decode(&body[..]).unwrap().resource_spans {
                service = text(&group.resource.unwrap().attributes, "service.name");
                spans.extend(group.scope_spans.into_iter().flat_map(|scope| scope.spans));
            }
        }
        (service, spans)
    }
}

fn read_request(socket: &TcpStream) -> Request {
    let (mut reader, mut head) = (BufReader::new(socket), String::new());
    while !head.ends_with("\r\n\r\n") {
        assert!(reader.read_line(&mut head).unwrap() > 0);
    }
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")).unwrap();
    let mut body = vec![0; length.parse().unwrap()];
    reader.read_exact(&mut body).unwrap();
    (head, body)
}

fn text(attributes: &[KeyValue], key: &str) -> String {
    match attributes
        .iter()
        .find(|attribute| attribute.key == key)
        .and_then(|found| found.value.clone()?.value)
    {
        Some(Value::StringValue(text)) => text,
        Some(Value::IntValue(number)) => number.to_string(),
        other => panic!("{key} is {other:?}"),
    }
}

pub fn named<'a>(spans: &'a [Span], name: &str) -> &'a Span {
    spans.iter().find(|span| span.name == name).unwrap_or_else(|| panic!("no {name} in {spans:?}"))
}

#[test]
fn a_send_and_its_fate_share_a_trace() {
    let collector = Collector::start();
    let broker = collector.launch().env("OTEL_EXPORTER_OTLP_HEADERS", "x-key=k1").start();
    Lineup.send(&broker, "jobs", &["secret"]);
    broker.msglite().ready("jobs").expect_delivery("jobs", "secret");
    let mut subscriber = broker.subscriber("news");
    broker.god_in("news").ok(PUBLISH, "secret");
    subscriber.expect_delivery("news", "secret");
    broker.tinymq().put("T1", "brief", "secret");
    broker.await_dropped("expired", 1);

    let (service, spans) = collector.spans_of(broker);
    assert_eq!((service.as_str(), spans.len()), ("quintet", 6));
    for (name, fate) in [("jobs", "receive"), ("news", "receive"), ("brief", "settle")] {
        let (send, fate) =
            (named(&spans, &format!("send {name}")), named(&spans, &format!("{fate} {name}")));
        assert_eq!((&fate.trace_id, &fate.parent_span_id), (&send.trace_id, &send.span_id));
        assert_eq!(send.kind(), SpanKind::Producer);
        for span in [send, fate] {
            assert_eq!(text(&span.attributes, "messaging.system"), "quintet");
            assert_eq!(text(&span.attributes, "messaging.destination.name"), name);
            assert_eq!(text(&span.attributes, "messaging.message.body.size"), "6");
        }
    }
    assert_eq!(named(&spans, "receive jobs").kind(), SpanKind::Client);
    assert_eq!(text(&named(&spans, "settle brief").attributes, "error.type"), "expired");
    for (head, body) in collector.requests.lock().unwrap().iter() {
        assert!(head.starts_with("POST /v1/traces ") && head.contains("x-key: k1"), "{head}");
        assert!(!String::from_utf8_lossy(body).contains("secret"));
    }
}

#[test]
fn the_sampler_and_the_service_name_are_honoured() {
    let collector = Collector::start();
    let broker = (collector
        .launch()
        .env("OTEL_SERVICE_NAME", "Bus")
        .env("OTEL_TRACES_SAMPLER", "traceidratio"))
    .env("OTEL_TRACES_SAMPLER_ARG", "0.1")
    .start();
    Lineup.send(&broker, "jobs", &["x"; 1000]);
    Lineup.expect_contents(&broker, "jobs", &["x"; 1000]);

    let (service, spans) = collector.spans_of(broker);
    let sends = spans.iter().filter(|span| span.name == "send jobs").count();
    assert_eq!((service.as_str(), spans.len()), ("Bus", 2 * sends));
    // Seven standard deviations either way.
    assert!((33..167).contains(&sends), "{sends}");
}

#[test]
fn json_can_be_chosen() {
    let collector = Collector::start();
    let mut broker = collector.launch().env("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json").start();
    broker.lineup().push(1, "x");
    broker.process.stop_with(Signal::TERM);
    let export: serde_json::Value =
        serde_json::from_slice(&collector.requests.lock().unwrap()[0].1).unwrap();
    assert_eq!(export["resourceSpans"][0]["scopeSpans"][0]["spans"][0]["name"], "send default");
}

#[test]
fn a_collector_that_never_answers_holds_up_neither_clients_nor_the_stop() {
    for (protocol, opening) in [("http/protobuf", "POST /v1/traces"), ("grpc", "PRI * HTTP/2.0\r")]
    {
        let silent = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut broker = Launch::serve(Transport::Tcp)
            .env("OTEL_EXPORTER_OTLP_ENDPOINT", &format!("http://{}", silent.local_addr().unwrap()))
            .env("OTEL_EXPORTER_OTLP_PROTOCOL", protocol)
            .env("OTEL_EXPORTER_OTLP_TIMEOUT", "600000")
            .start();
        Lineup.send(&broker, "jobs", &["x"; 5000]);
        Lineup.expect_contents(&broker, "jobs", &["x"; 5000]);
        let (mut socket, mut got) = (silent.accept().unwrap().0, [0; 15]);
        socket.read_exact(&mut got).unwrap();
        assert_eq!(got, opening.as_bytes());
        assert!(broker.process.stop_with(Signal::TERM).status.success());
    }
}

#[test]
fn a_ratio_samples_all_of_a_trace_or_none_and_keeps_its_state() {
    let collector = Collector::start();
    let launch = collector.launch().env("OTEL_TRACES_SAMPLER", "traceidratio");
    let broker = launch.env("OTEL_TRACES_SAMPLER_ARG", "0.5").start();
    let mut http = broker.http();
    let ids =
        Vec::from_iter((1..=16u128).map(|n| n.wrapping_mul(0x9e3779b97f4a7c15f39cc0605cedc835)));
    for id in ids.iter().flat_map(|id| [id; 20]) {
        let parent = format!("traceparent: 00-{id:032x}-00f067aa0ba902b7-01");
        http.call("POST /v1/queues/jobs/messages", &[&parent, "tracestate: vendor=7"], "x").ok();
    }

    let (_, spans) = collector.spans_of(broker);
    let sampled = |id: &u128| spans.iter().filter(|span| span.trace_id == id.to_be_bytes()).count();
    assert_eq!(BTreeSet::from_iter(ids.iter().map(sampled)), BTreeSet::from([0, 20]));
    assert!(spans.iter().all(|span| span.trace_state == "vendor=7"), "{spans:?}");
}

#[test]
fn a_setting_that_cannot_be_used_gets_a_warning_and_the_default() {
    for (name, value) in [
        ("OTEL_TRACES_SAMPLER", "parentbased_jaeger_remote"),
        ("OTEL_TRACES_EXPORTER", "console"),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "pigeon"),
        ("OTEL_EXPORTER_OTLP_TIMEOUT", "10s"),
        ("OTEL_EXPORTER_OTLP_TIMEOUT", "0"),
        ("OTEL_EXPORTER_OTLP_COMPRESSION", "zstd"),
        ("OTEL_EXPORTER_OTLP_TRACES_COMPRESSION", "snappy"),
    ] {
        let collector = Collector::start();
        let broker = collector.launch().env(name, value).start();
        let log = broker.process.log();
        let warns = |line: &str| ["WARN", name, value].iter().all(|word| line.contains(word));
        assert!(log.lines().any(warns), "no warning of {name} in {log}");
        broker.lineup().push(1, "x");
        named(&collector.spans_of(broker).1, "send default");
    }
}
