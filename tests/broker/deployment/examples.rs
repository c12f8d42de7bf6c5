//! The examples for KEDA and Fluent Bit. Neither program is run, so each test does what it would.

use serde_json::json;

use super::kubernetes::expect_restricted;
use super::manifest::Manifest;
use super::prometheus::Prometheus;
use super::tools::{items, read, text, yaml_documents};
use crate::support::wire::http::gzip;
use crate::support::{Broker, Launch, eventually};

#[test]
#[ignore = "needs Prometheus and kubernetes-validate, which tests/run installs"]
fn the_scalers_query_counts_the_jobs_until_its_worker_has_done_them() {
    let manifest = Manifest::parse(read("deploy/examples/keda-worker.yaml"));
    manifest.expect_valid();
    expect_restricted(manifest.pod());

    let broker = Broker::start("");
    let prometheus = Prometheus::scraping(&[broker.address("ops").tcp().to_string()]);
    let query = text(&manifest.only("ScaledObject")["spec"]["triggers"][0]["metadata"]["query"]);
    let await_jobs =
        |jobs: &str| eventually(query, || prometheus.query(query)[0]["value"][1] == jobs);
    await_jobs("0");
    broker.http().put("jobs", "a\nb\nc");
    let leased = broker.http().take("jobs", "lease=1h");
    await_jobs("3");
    broker.http().settle("jobs", "nack", &leased);

    let url = format!("http://{}", broker.address("http").tcp());
    let args = items(&manifest.container()["args"]).iter().map(text);
    let _worker = args.fold(Launch::quintet("").env("QUINTET_URL", &url), Launch::arg).spawn();
    await_jobs("0");
}

#[test]
#[ignore = "needs kubernetes-validate, which tests/run installs"]
fn the_broker_takes_a_batch_as_the_shipper_is_set_to_send_it() {
    let manifest = Manifest::parse(read("deploy/examples/fluent-bit.yaml"));
    manifest.expect_valid();
    let config =
        yaml_documents(text(&manifest.config_map("fluent-bit")["data"]["fluent-bit.yaml"]));
    let output = &config[0]["pipeline"]["outputs"][0];
    assert_eq!([&output["format"], &output["compress"]], ["json", "gzip"]);

    let records = [json!({"log": "one"}), json!({"log": "two\nlines"})];
    let (broker, line) = (Broker::start(""), format!("POST {}", text(&output["uri"])));
    let headers = ["Content-Type: application/json", "Content-Encoding: gzip"];
    broker.http().call(&line, &headers, gzip(json!(records).to_string())).ok();
    let taken = broker.http().take("logs", "max=9");
    assert!(
        taken
            .iter()
            .map(|message| message.identity().3)
            .eq(records.map(|it| it.to_string().into_bytes()))
    );
}
