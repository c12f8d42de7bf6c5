//! Sinks against log stores. Each scenario runs against a mock of Loki, and `tests/run stores` runs it
//! against the real Loki and VictoriaLogs.

mod mock;
mod real;

use std::collections::HashSet;
use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use opentelemetry_proto::tonic::common::v1::any_value::Value;
use prost::Message;

use crate::support::files::Files;
use crate::support::otlp::{export, pair};
use crate::support::{Flow, Proxy, Site, eventually, patiently};

const HOUR: Duration = Duration::from_secs(3600);

trait Store {
    fn address(&self) -> SocketAddr;
    fn otlp_path(&self) -> &'static str;
    /// The bodies that it holds for a service.
    fn lines(&self, service: &str) -> Vec<String>;
}

/// A broker's files, with a sink that reaches `store` through `address`.
fn files(store: &dyn Store, address: SocketAddr, extra: &str) -> Files {
    Files::new(format!(
        "data_dir = 'data'\nqueue = [{{ match = 'logs', dead_letter = 'dead' }}]\n\
         [[sink]]\nname = 'store'\nfrom = 'queue:logs'\ntype = 'otlp'\nurl = 'http://{address}{}'\n{extra}",
        store.otlp_path()
    ))
}

/// Sends numbered records that are `age` old.
#[track_caller]
fn send(site: &Site, service: &str, numbers: std::ops::Range<usize>, age: Duration) {
    let mut request = export(numbers.map(|number| format!("record {number}")));
    let logs = &mut request.resource_logs[0];
    logs.resource.as_mut().unwrap().attributes =
        vec![pair("service.name", Value::StringValue(service.into()))];
    let first = (SystemTime::UNIX_EPOCH.elapsed().unwrap() - age).as_nanos() as u64;
    for (time, record) in (first..).zip(&mut logs.scope_logs[0].log_records) {
        record.time_unix_nano = time;
    }
    let headers = ["Content-Type: application/x-protobuf"];
    assert_eq!(site.otlp().call("POST /v1/logs", &headers, request.encode_to_vec()).status, 200);
}

#[track_caller]
fn await_distinct(store: &dyn Store, service: &str, count: usize) {
    patiently(service, || HashSet::<String>::from_iter(store.lines(service)).len() == count);
}

/// Returns how many records became dead letters, and the error of the first.
fn a_late_node_does_not_stop_the_others(store: &dyn Store, keeps_partial: bool) -> (u64, String) {
    let broker =
        files(store, store.address(), &format!("keeps_partial = {keeps_partial}")).serve().start();
    let [late, other] = ["late", "other"].map(|name| format!("{name}-{keeps_partial}"));
    send(&broker, &late, 0..1, Duration::ZERO);
    await_distinct(store, &late, 1);
    send(&broker, &late, 1..5001, 2 * HOUR);
    send(&broker, &other, 0..1000, Duration::ZERO);
    await_distinct(store, &other, 1000);
    patiently("the late records", || broker.http().counts("logs") == [0, 0, 0]);
    let ends =
        ["delivered", "rejected", "partly_stored"].map(|it| format!("quintet_sink_{it}_total"));
    eventually("the counts", || ends.iter().map(|name| broker.metric(name)).sum::<u64>() == 6001);
    let first = broker.http().peek("dead").into_iter().next();
    let error = first.map(|letter| letter.headers["quintet.dead.error"].clone());
    (broker.http().counts("dead")[0], error.unwrap_or_default())
}

fn loki_refuses_a_late_node_and_gets_the_others(loki: &dyn Store) {
    for keeps_partial in [false, true] {
        let (dead, error) = a_late_node_does_not_stop_the_others(loki, keeps_partial);
        // Beside a good stream, Loki may drop late records without a word.
        assert!((4000..=6000).contains(&dead), "{dead}");
        assert!(error.contains("400 Bad Request: entry with timestamp"), "{error}");
    }
}

fn an_outage_and_a_kill_lose_nothing(store: &dyn Store) {
    let link = Proxy::to(store.address());
    let files = files(store, link.address, "batch = 100\nconcurrency = 4");
    let broker = files.serve().start();
    send(&broker, "shop", 0..1000, Duration::ZERO);
    await_distinct(store, "shop", 1000);

    link.set(Flow::Cut);
    send(&broker, "shop", 1000..5000, Duration::ZERO);
    broker.await_metric("quintet_sink_up", 0);
    link.set(Flow::Throttled(1));
    eventually("some of the backlog", || broker.metric("quintet_sink_delivered_total") > 1500);
    assert_eq!(broker.metric("quintet_messages_dropped_total"), 0);
    broker.kill();

    link.set(Flow::Open);
    let broker = files.serve().start();
    await_distinct(store, "shop", 5000);
    eventually("an empty queue", || broker.http().counts("logs") == [0, 0, 0]);
    assert!(store.lines("shop").len() <= 5400);
    assert_eq!(broker.http().counts("dead"), [0, 0, 0]);
}
