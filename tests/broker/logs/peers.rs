//! The OpenTelemetry SDKs, and a collector.

use std::net::TcpStream;

use prost::Message;

use super::{Destination, PROTOBUF};
use crate::support::files::start;
use crate::support::otlp::{export, records};
use crate::support::wire::http::request;
use crate::support::{Address, Broker, Client, Launch, Process, eventually};

/// `arguments` are the transport, the endpoint, the count, and perhaps `gzip`.
pub fn sdk(program: &str, arguments: &str) -> Launch {
    let script = if program == "node" { "otel-logs.js" } else { "otel_logs.py" };
    let script = format!("{}/tests/clients/{script}", env!("CARGO_MANIFEST_DIR"));
    Launch::tool(program).arg(script).args(arguments).env("no_proxy", "*")
}

fn logs_through(program: &str, transports: &[&str]) {
    let broker = Broker::start("");
    let own = format!("http://{}", broker.address("otlp").tcp());
    let queue = format!("http://{}/v1/queues/logs", broker.address("http").tcp());
    for transport in transports {
        for (endpoint, compression) in
            [(&own, ""), (if *transport == "grpc" { &own } else { &queue }, "gzip")]
        {
            let exit = sdk(program, &format!("{transport} {endpoint} 600 {compression}")).run();
            assert!(exit.status.success() && exit.stderr.is_empty(), "{exit:?}");
            let mut taken = broker.http().take("logs", "max=1000");
            taken.sort_by_key(|message| message.headers["order"].parse::<usize>().unwrap());
            assert_eq!(taken.len(), 600, "{transport} {compression}");
            assert_eq!(taken[599].body, b"record sdk 599");
            let shown = ["service.name", "severity", "tags", "otel.scope.name"]
                .map(|name| &taken[599].headers[name]);
            assert_eq!(shown, ["shop", "WARN", r#"["a","b"]"#, "checkout"]);
        }
    }
}

#[test]
#[ignore = "needs opentelemetry-exporter-otlp"]
fn the_python_sdk_logs_through_each_transport() {
    logs_through("python", &["grpc", "http"]);
}

#[test]
#[ignore = "needs the Node clients"]
fn the_js_sdk_logs_through_each_transport() {
    logs_through("node", &["grpc", "http", "proto"]);
}

/// It takes HTTP at `host` on port 4318, and sends on by `protocol`. Each has a loopback address of its own.
fn rotel(host: &str, protocol: &str, to: std::net::SocketAddr) -> Process {
    let flags = format!(
        "start --otlp-grpc-endpoint {host}:4317 --otlp-http-endpoint {host}:4318 \
         --otlp-exporter-protocol {protocol} --otlp-exporter-endpoint http://{to}"
    );
    let process = Launch::tool("rotel-agent").args(&flags).spawn();
    eventually("rotel to listen", || TcpStream::connect((host, 4318)).is_ok());
    process
}

#[test]
#[ignore = "needs rotel"]
fn a_collector_sends_to_the_broker_and_receives_from_its_sink() {
    let (destination, sent) =
        (Destination::accepting(), export((0..700).map(|number| number.to_string())));
    let _behind = rotel("127.0.18.2", "http", destination.receiver.address);
    let broker = start(
        "sink = [{ name = 'out', from = 'queue:logs', type = 'otlp', url = 'http://127.0.18.2:4318/v1/logs' }]",
    );
    for protocol in ["grpc", "http"] {
        let _before = rotel("127.0.18.3", protocol, broker.address("otlp").tcp());
        let mut client = Client::connect(&Address::parse("127.0.18.3:4318"));
        client
            .send(request("POST /v1/logs", &[PROTOBUF], sent.encode_to_vec()))
            .expect("HTTP/1.1 200");
        eventually("the records", || destination.texts().len() == 700);
        let exports = destination.exports();
        assert!(exports.iter().flat_map(records).eq(records(&sent)));
        assert_eq!(exports[0].resource_logs[0].resource, sent.resource_logs[0].resource);
        destination.accepted.lock().unwrap().clear();
    }
}
