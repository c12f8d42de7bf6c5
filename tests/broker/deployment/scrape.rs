//! A live scrape, as Prometheus, its linter and the alert rules see it.

use super::alerts::RULES;
use super::prometheus::Prometheus;
use super::tools::{expect_success_on, items, read_yaml, text};
use super::workload::{full_configuration, mixed_round};
use crate::support::{Broker, Cluster, eventually};

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_a_live_scrape() {
    let files = full_configuration();
    let broker = files.serve_as_listed().args("--data-dir data").start();
    mixed_round(&broker);
    let scrape = broker.metrics();
    assert!(
        scrape.contains("quintet_queue_depth{") && scrape.contains("quintet_room_subscribers{")
    );
    expect_success_on(&scrape, &["promtool", "check", "metrics"]);
}

#[test]
#[ignore = "needs promtool and nats-server"]
fn promtool_accepts_a_scrape_of_a_replica() {
    let cluster = Cluster::start(1, 1, "");
    mixed_round(&cluster);
    expect_success_on(&cluster.metrics(), &["promtool", "check", "metrics"]);
}

/// The rules' unit tests make up their series, so they would not notice a renamed metric.
#[test]
#[ignore = "needs PyYAML and nats-server"]
fn the_alerts_use_only_metrics_that_the_broker_has() {
    let files = full_configuration();
    let broker = files.serve_as_listed().args("--data-dir data").start();
    mixed_round(&broker);
    let scrape = broker.metrics() + &Cluster::start(1, 1, "").metrics();
    let rules = read_yaml(RULES);
    for rule in items(&rules["groups"]).iter().flat_map(|group| items(&group["rules"])) {
        let words = text(&rule["expr"]).split(|c: char| !c.is_alphanumeric() && c != '_');
        for metric in words.filter(|word| word.starts_with("quintet_")) {
            let has_it = scrape.lines().any(|line| line.split([' ', '{']).next() == Some(metric));
            assert!(has_it, "{} uses {metric}, which the broker lacks", rule["alert"]);
        }
    }
}

#[test]
#[ignore = "needs Prometheus"]
fn prometheus_sees_each_burst_of_a_queue_that_retires_between_them() {
    let broker = Broker::start("--retire-after 10ms");
    let prometheus = Prometheus::scraping(&[broker.address("ops").tcp().to_string()]);
    eventually("a scrape", || !prometheus.query("quintet_build_info").is_empty());
    let series = "quintet_queue_received_total{queue='jobs'}[5m]";
    let rise = format!("max_over_time({series}) - min_over_time({series})");
    for total in ["3", "6"] {
        broker.http().put("jobs", "a\nb\nc");
        broker.http().drain("jobs");
        eventually(&rise, || prometheus.query(&rise).iter().any(|it| it["value"][1] == total));
        broker.await_metric("quintet_queues", 0);
    }
    assert_eq!(prometheus.query(&format!("rate({series}) > 0")).len(), 1);
}
