//! The files in `deploy/` and `grafana/`, checked with the real tools.

mod alerts;
mod cluster;
mod compose;
mod dashboard;
mod hooks;
mod image;
mod kubernetes;
mod manifest;
mod nats;
mod pod;
mod prometheus;
mod scrape;
mod tools;
mod volume;
mod workload;
