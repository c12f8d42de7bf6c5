//! The real stores, which must be on the `PATH`.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use super::Store;
use crate::fields::libraries::{self, SERVICES, SYSLOG_ROUTE, TRACE};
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
#[ignore = "needs loki"]
fn loki_refuses_a_late_node_and_gets_the_others() {
    super::loki_refuses_a_late_node_and_gets_the_others(&Loki::start());
}

#[test]
#[ignore = "needs loki"]
fn loki_gets_everything_through_an_outage_and_a_kill() {
    super::an_outage_and_a_kill_lose_nothing(&Loki::start());
}

#[test]
#[ignore = "needs victoria-logs"]
fn victoria_logs_takes_a_late_node_too() {
    let store = VictoriaLogs::start();
    assert_eq!(super::a_late_node_does_not_stop_the_others(&store, false).0, 0);
    super::await_distinct(&store, "late-false", 5001);
}

#[test]
#[ignore = "needs victoria-logs"]
fn victoria_logs_gets_everything_through_an_outage_and_a_kill() {
    super::an_outage_and_a_kill_lose_nothing(&VictoriaLogs::start());
}

/// `query` returns the time, text, level, trace id and order of a service's record, once there is one.
fn expect_parsed_records(
    store: &dyn Store,
    query: impl Fn(&str) -> Option<(SystemTime, [Value; 4])>,
) {
    let extra = format!("parse = 'full'\n{SYSLOG_ROUTE}");
    let broker = super::files(store, store.address(), &extra).serve().start();
    libraries::send(&broker, || {
        broker.metric("quintet_sink_delivered_total") == SERVICES.len() as u64
    });
    for service in SERVICES {
        patiently(service, || query(service).is_some());
        let (time, [text, level, trace, order]) = query(service).unwrap();
        libraries::expect_own_time(time);
        assert!(level.as_str().unwrap().to_lowercase().starts_with("err"), "{service}: {level}");
        assert_eq!(json!([text, trace, order]), json!(["payment failed", TRACE, "7"]), "{service}");
    }
}

#[test]
#[ignore = "needs loki"]
fn loki_has_each_librarys_time_level_service_trace_id_and_fields() {
    let loki = Loki::start();
    expect_parsed_records(&loki, |service| {
        let query = format!("query={{service_name={service:?}}}");
        let answer = get(loki.address, "/loki/api/v1/query_range", &[&query, "since=3h"])?;
        let answer: Value = serde_json::from_str(&answer).unwrap();
        let stream = answer["data"]["result"].get(0)?;
        let nanos = stream["values"][0][0].as_str().unwrap().parse().unwrap();
        let [level, trace, order] =
            ["detected_level", "trace_id", "order"].map(|it| stream["stream"][it].clone());
        let text = stream["values"][0][1].clone();
        Some((SystemTime::UNIX_EPOCH + Duration::from_nanos(nanos), [text, level, trace, order]))
    });
}

#[test]
#[ignore = "needs victoria-logs"]
fn victoria_logs_has_each_librarys_time_level_service_trace_id_and_fields() {
    let store = VictoriaLogs::start();
    expect_parsed_records(&store, |service| {
        let answer = get(
            store.address,
            "/select/logsql/query",
            &[&format!("query=service.name:={service:?}")],
        )?;
        let record: Value = serde_json::from_str(answer.lines().next()?).unwrap();
        let time = humantime::parse_rfc3339(record["_time"].as_str().unwrap()).unwrap();
        Some((time, ["_msg", "severity", "trace_id", "order"].map(|it| record[it].clone())))
    });
}
