//! The rendered manifests: valid, locked down, and in agreement with each other.

use std::fs;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::dashboard::DASHBOARD;
use super::manifest::{BASE, CLUSTER, EXISTING_NATS, IMPORTING, MONITORED, Manifest};
use super::tools::{expect_success, items, named, read, text};

#[test]
#[ignore = "needs kubectl and kubernetes-validate, which tests/run installs"]
fn the_manifests_fit_the_kubernetes_schemas() {
    let directory = TempDir::new().unwrap();
    let file = directory.path().join("manifest.yaml");
    for kustomization in [BASE, MONITORED, CLUSTER, EXISTING_NATS, IMPORTING] {
        let manifest = Manifest::render(kustomization);
        fs::write(&file, &manifest.yaml).unwrap();
        let report = expect_success(&["kubernetes-validate", "--strict", file.to_str().unwrap()]);

        // It only warns of a kind that it does not know, which is right for the operator's alone.
        let built_in = manifest
            .resources
            .iter()
            .filter(|item| item["apiVersion"] != "monitoring.coreos.com/v1");
        assert_eq!(report.matches("passed for resource").count(), built_in.count(), "{report}");
    }
}

#[test]
#[ignore = "needs kubectl and PyYAML, which tests/run installs"]
fn every_pod_has_what_the_restricted_profile_requires() {
    let (base, cluster) = (Manifest::render(BASE), Manifest::render(CLUSTER));
    for pod in [base.pod(), cluster.pod(), &cluster.only("StatefulSet")["spec"]["template"]] {
        let context = &pod["spec"]["securityContext"];
        assert_eq!(context["runAsNonRoot"], true);
        assert_eq!(context["seccompProfile"]["type"], "RuntimeDefault");

        let container = &pod["spec"]["containers"][0]["securityContext"];
        assert_eq!(container["allowPrivilegeEscalation"], false);
        assert_eq!(container["capabilities"], json!({"drop": ["ALL"]}));
    }
}

#[test]
#[ignore = "needs kubectl and PyYAML, which tests/run installs"]
fn the_service_and_the_network_policy_lead_to_every_port() {
    let manifest = Manifest::render(BASE);
    let service = &manifest.only("Service")["spec"];
    let policy = &manifest.only("NetworkPolicy")["spec"];
    expect_selects(&service["selector"], manifest.pod());
    expect_selects(&policy["podSelector"]["matchLabels"], manifest.pod());

    for port in items(&manifest.container()["ports"]) {
        let name = &port["name"];
        assert_eq!(named(&service["ports"], name)["targetPort"], *name);
        let mut open = items(&policy["ingress"]).iter().flat_map(|rule| items(&rule["ports"]));
        assert!(open.any(|open| open["port"] == *name), "the policy blocks {name}");
    }
}

#[test]
#[ignore = "needs kubectl and PyYAML, which tests/run installs"]
fn the_service_monitor_scrapes_the_job_that_the_alerts_expect() {
    let manifest = Manifest::render(MONITORED);
    let (service, monitor) = (manifest.only("Service"), &manifest.only("ServiceMonitor")["spec"]);
    expect_selects(&monitor["selector"]["matchLabels"], service);
    assert_eq!(service["metadata"]["labels"][text(&monitor["jobLabel"])], "quintet");

    let endpoint = &monitor["endpoints"][0];
    assert_eq!(named(&service["spec"]["ports"], &endpoint["port"])["targetPort"], "ops");
    assert_eq!(endpoint["path"], "/metrics");
}

#[test]
#[ignore = "needs kubectl and PyYAML, which tests/run installs"]
fn the_dashboard_is_where_the_grafana_sidecar_looks() {
    let manifest = Manifest::render(MONITORED);
    let dashboards = manifest.config_map("quintet-dashboards");
    assert_eq!(dashboards["metadata"]["labels"]["grafana_dashboard"], "1");
    assert_eq!(dashboards["data"]["quintet-overview.json"], read(DASHBOARD));
}

#[track_caller]
pub fn expect_selects(selector: &Value, resource: &Value) {
    for (label, value) in selector.as_object().expect("a selector") {
        assert_eq!(resource["metadata"]["labels"][label], *value, "the label {label}");
    }
}
