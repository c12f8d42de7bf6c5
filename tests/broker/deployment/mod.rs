//! The files in `deploy/` and `grafana/`, checked with the real tools.

mod alerts;
mod chart;
mod chart_pods;
mod cluster;
mod compose;
mod dashboard;
mod examples;
mod hooks;
mod image;
mod kubelet;
mod kubernetes;
mod manifest;
mod nats;
mod pod;
mod prometheus;
mod release;
mod scrape;
mod tools;
mod volume;
mod workload;
