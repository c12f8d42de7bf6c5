//! A real Prometheus that scrapes brokers, with the Compose file's configuration.

use std::fs;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::alerts::RULES;
use super::tools::{expect_success, read, read_yaml};
use crate::support::{Launch, Process, eventually, wait_for};

pub struct Prometheus {
    url: String,
    _process: Process,
    _configuration: TempDir,
}

impl Prometheus {
    pub fn scraping(targets: &[String]) -> Self {
        let mut settings = read_yaml("deploy/compose/prometheus.yaml");
        settings["global"]["scrape_interval"] = json!("1s");
        // Kubernetes would add this label.
        settings["scrape_configs"][0]["static_configs"][0] =
            json!({"targets": targets, "labels": {"namespace": "default"}});
        let configuration = TempDir::new().unwrap();
        let file = configuration.path().join("prometheus.yaml");
        fs::write(&file, settings.to_string()).unwrap();
        fs::write(file.with_file_name("rules.yaml"), read(RULES)).unwrap();

        let mut process = Launch::tool("prometheus")
            .args("--web.listen-address 127.0.0.1:0 --storage.tsdb.path data --log.format json")
            .arg("--config.file")
            .arg(file)
            .spawn();
        eventually("Prometheus to be ready", || {
            assert!(!process.has_exited(), "Prometheus exited at start");
            process.log().contains("Server is ready")
        });
        let url = wait_for("Prometheus to log its address", || {
            process.log().lines().find_map(|line| {
                let entry: Value = serde_json::from_str(line).ok()?;
                let address = entry["address"].as_str()?;
                (entry["msg"] == "Listening on").then(|| format!("http://{address}"))
            })
        });
        Self { url, _process: process, _configuration: configuration }
    }

    /// The series that a query yields now, less those that Grafana cannot draw, such as NaN.
    #[track_caller]
    pub fn query(&self, query: &str) -> Vec<Value> {
        let command = ["promtool", "query", "instant", "--format=json", &self.url, query];
        let mut series: Vec<Value> = serde_json::from_str(&expect_success(&command)).unwrap();
        series.retain(|one| one["value"][1].as_str().unwrap().parse().is_ok_and(f64::is_finite));
        series
    }
}
