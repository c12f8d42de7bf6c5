//! The Grafana dashboard: its form, and its queries against a real Prometheus.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::prometheus::Prometheus;
use super::tools::{expect_success, items, named, read, text};
use super::workload::{full_configuration, mixed_round};
use crate::support::{Cluster, eventually};

pub const DASHBOARD: &str = "grafana/overview.json";

#[test]
fn every_panel_has_a_unit_a_description_and_the_chosen_data_source() {
    for panel in charts(&dashboard()) {
        let title = &panel["title"];
        for field in ["/fieldConfig/defaults/unit", "/description"] {
            let value = panel.pointer(field).and_then(Value::as_str);
            assert!(value.is_some_and(|value| !value.is_empty()), "{title} has no {field}");
        }
        assert_eq!(panel["datasource"]["uid"], "${datasource}", "{title}");
        for target in items(&panel["targets"]) {
            for variable in ["$namespace", "$instance"] {
                assert!(text(&target["expr"]).contains(variable), "{title} ignores {variable}");
            }
        }
    }
}

#[test]
fn no_two_panels_share_an_id_or_a_place() {
    let (mut ids, mut cells) = (BTreeSet::new(), BTreeSet::new());
    for panel in items(&dashboard()["panels"]) {
        let title = &panel["title"];
        assert!(ids.insert(panel["id"].as_u64().unwrap()), "{title} repeats an id");
        let [x, y, w, h] = ["x", "y", "w", "h"].map(|key| panel["gridPos"][key].as_u64().unwrap());
        for cell in (x..x + w).flat_map(|column| (y..y + h).map(move |row| (column, row))) {
            assert!(cells.insert(cell), "{title} overlaps another panel");
        }
    }
}

#[test]
#[ignore = "needs grafana-foundation-sdk"]
fn grafana_s_own_sdk_loads_all_of_it() {
    let report = expect_success(&["python", "tests/clients/load_dashboard.py", DASHBOARD]);
    assert_eq!(report, format!("{} panels\n", items(&dashboard()["panels"]).len()));
}

#[test]
#[ignore = "needs Prometheus, PyYAML and nats-server"]
fn every_query_returns_data_from_a_broker_and_a_cluster_under_load() {
    let files = full_configuration();
    let broker = files.serve_as_listed().args("--data-dir data").start();
    let cluster = Cluster::start(2, 1, &format!("--config {}", files.path("quintet.toml")));
    let brokers = [&broker, &cluster.replicas[0], &cluster.replicas[1]];
    let instances = brokers.map(|broker| broker.address("ops").tcp().to_string());
    let prometheus = Prometheus::scraping(&instances);
    let (single, replicas) = (&*instances[0], &*instances[1..].join("|"));
    let await_series = |query: &str, wanted: &dyn Fn(&Value) -> bool| {
        let both = [(single, "quintet_cluster_", &*broker), (replicas, "quintet_disk_", &*cluster)];
        for (instance, _, site) in both.iter().filter(|(_, lacked, _)| !query.contains(lacked)) {
            let query = query
                .replace("$namespace", "default")
                .replace("$instance", instance)
                .replace("$queue", "jobs")
                .replace("$__rate_interval", "1m")
                .replace("$__range", "1m");
            eventually(&format!("data from {query}"), || {
                mixed_round(site);
                prometheus.query(&query).iter().any(wanted)
            });
        }
    };

    let dashboard = dashboard();
    for (variable, choice) in [("namespace", "default"), ("instance", single), ("queue", "jobs")] {
        let source = text(&named(&dashboard["templating"]["list"], &json!(variable))["query"]);
        let arguments = source.strip_prefix("label_values(").unwrap().strip_suffix(')').unwrap();
        let (query, label) = arguments.rsplit_once(", ").unwrap();
        await_series(query, &|series| series["metric"][label] == choice);
    }
    for target in charts(&dashboard).flat_map(|panel| items(&panel["targets"])) {
        let legend = target["legendFormat"].as_str().unwrap_or_default();
        let labels = || legend.split("{{").skip(1).map(|rest| rest.split_once("}}").unwrap().0);
        await_series(text(&target["expr"]), &|series| {
            labels().all(|label| series["metric"][label].is_string())
        });
    }
}

fn dashboard() -> Value {
    serde_json::from_str(&read(DASHBOARD)).unwrap()
}

/// The panels that show data. A collapsed row keeps its own inside it.
fn charts(dashboard: &Value) -> impl Iterator<Item = &Value> {
    items(&dashboard["panels"]).iter().flat_map(|panel| match panel["panels"].as_array() {
        Some(inside) => inside.as_slice(),
        None => std::slice::from_ref(panel),
    })
}
