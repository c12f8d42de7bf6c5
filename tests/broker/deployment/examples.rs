//! The example for KEDA. That is not run, so the test does what it would.

use super::kubernetes::expect_restricted;
use super::manifest::Manifest;
use super::prometheus::Prometheus;
use super::tools::{items, read, text};
use crate::support::{Broker, Launch, eventually};

#[test]
#[ignore = "needs Prometheus and kubernetes-validate"]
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
