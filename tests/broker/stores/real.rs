//! The real stores, which must be on the `PATH`.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};

use serde_json::Value;

use super::Store;
use crate::support::files::Files;
use crate::support::{Launch, Process, patiently};

fn free_address() -> SocketAddr {
    TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap().local_addr().unwrap()
}

/// `None` unless the answer is a success.
fn get(address: SocketAddr, path: &str, query: &[&str]) -> Option<String> {
    let curl = Launch::tool("curl").args("-fsG --noproxy *").arg(format!("http://{address}{path}"));
    let exit = query.iter().fold(curl, |curl, pair| curl.arg("--data-urlencode").arg(pair)).run();
    exit.status.success().then_some(exit.stdout)
}

struct Loki {
    address: SocketAddr,
    _process: Process,
}

impl Loki {
    fn start() -> Self {
        let address = free_address();
        let files = Files::new("");
        let (http, grpc) = (address.port(), free_address().port());
        let config = include_str!("loki.yaml").replace("HTTP", &http.to_string());
        files.write("loki.yaml", config.replace("GRPC", &grpc.to_string()));
        let process = Launch::tool("loki").arg("-config.file").arg(files.path("loki.yaml")).spawn();
        patiently("Loki", || get(address, "/ready", &[]).is_some());
        Self { address, _process: process }
    }
}

impl Store for Loki {
    fn address(&self) -> SocketAddr {
        self.address
    }

    fn otlp_path(&self) -> &'static str {
        "/otlp/v1/logs"
    }

    fn lines(&self, service: &str) -> Vec<String> {
        let query = format!("query={{service_name={service:?}}}");
        let answer =
            get(self.address, "/loki/api/v1/query_range", &[&query, "since=3h", "limit=10000"]);
        let answer: Value = serde_json::from_str(&answer.unwrap()).unwrap();
        let streams = answer["data"]["result"].as_array().unwrap().iter();
        let entries = streams.flat_map(|stream| stream["values"].as_array().unwrap());
        entries.map(|entry| entry[1].to_string()).collect()
    }
}

struct VictoriaLogs {
    address: SocketAddr,
    _process: Process,
}

impl VictoriaLogs {
    fn start() -> Self {
        let address = free_address();
        let process =
            Launch::tool("victoria-logs").arg(format!("-httpListenAddr={address}")).spawn();
        patiently("VictoriaLogs", || get(address, "/health", &[]).is_some());
        Self { address, _process: process }
    }
}

impl Store for VictoriaLogs {
    fn address(&self) -> SocketAddr {
        self.address
    }

    fn otlp_path(&self) -> &'static str {
        "/insert/opentelemetry/v1/logs"
    }

    fn lines(&self, service: &str) -> Vec<String> {
        let query = format!("query=service.name:={service:?} | fields _msg");
        let answer = get(self.address, "/select/logsql/query", &[&query]).unwrap();
        answer.lines().map(str::to_owned).collect()
    }
}

#[test]
#[ignore = "needs loki; see tests/run stores"]
fn loki_refuses_a_late_node_and_gets_the_others() {
    super::loki_refuses_a_late_node_and_gets_the_others(&Loki::start());
}

#[test]
#[ignore = "needs loki; see tests/run stores"]
fn loki_gets_everything_through_an_outage_and_a_kill() {
    super::an_outage_and_a_kill_lose_nothing(&Loki::start());
}

#[test]
#[ignore = "needs victoria-logs; see tests/run stores"]
fn victoria_logs_takes_a_late_node_too() {
    let store = VictoriaLogs::start();
    assert_eq!(super::a_late_node_does_not_stop_the_others(&store, false).0, 0);
    super::await_distinct(&store, "late-false", 5001);
}

#[test]
#[ignore = "needs victoria-logs; see tests/run stores"]
fn victoria_logs_gets_everything_through_an_outage_and_a_kill() {
    super::an_outage_and_a_kill_lose_nothing(&VictoriaLogs::start());
}
