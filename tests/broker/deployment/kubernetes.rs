//! The rendered manifests: valid, locked down, and in agreement with each other.

use serde_json::{Value, json};

use super::dashboard::DASHBOARD;
use super::kubelet::Kubelet;
use super::manifest::{
    BASE, CLUSTER, EXISTING_NATS, IMPORTING, MONITORED, Manifest, SCRIPTED, SECURED,
};
use super::pod::environment;
use super::tools::{items, named, read, text};

#[test]
#[ignore = "needs kubectl and kubernetes-validate"]
fn the_manifests_fit_the_kubernetes_schemas() {
    for kustomization in [BASE, MONITORED, SCRIPTED, SECURED, CLUSTER, EXISTING_NATS, IMPORTING] {
        Manifest::render(kustomization).expect_valid();
    }
}

#[test]
#[ignore = "needs kubectl and kubernetes-validate"]
fn the_components_fit_on_a_cluster_and_leave_its_nats_alone() {
    let manifest = Manifest::overlay(
        "resources: [ROOT/overlays/cluster]
components: [ROOT/components/config, ROOT/components/hooks, ROOT/components/monitoring]",
    );
    manifest.expect_valid();
    let variables = environment(&manifest);
    assert!(["QUINTET_CONFIG", "QUINTET_HOOKS"].iter().all(|name| variables.contains_key(*name)));
    assert_eq!(manifest.only("StatefulSet"), Manifest::render(CLUSTER).only("StatefulSet"));
}

#[test]
#[ignore = "needs kubectl and PyYAML"]
fn the_secured_overlay_serves_only_its_users_and_only_over_tls() {
    let kubelet = Kubelet::new();
    let broker = kubelet.start(&Manifest::render(SECURED));
    assert_eq!(broker.listeners(), ["forward", "http", "ops", "otlp", "redis", "syslog"]);
    kubelet.expect_secured(&broker);
}

#[test]
#[ignore = "needs kubectl and PyYAML"]
fn every_pod_has_what_the_restricted_profile_requires() {
    let (base, cluster) = (Manifest::render(BASE), Manifest::render(CLUSTER));
    for pod in [base.pod(), cluster.pod(), &cluster.only("StatefulSet")["spec"]["template"]] {
        expect_restricted(pod);
    }
}

#[track_caller]
pub fn expect_restricted(pod: &Value) {
    let context = &pod["spec"]["securityContext"];
    assert_eq!(context["runAsNonRoot"], true);
    assert_eq!(context["seccompProfile"]["type"], "RuntimeDefault");

    let container = &pod["spec"]["containers"][0]["securityContext"];
    assert_eq!(container["allowPrivilegeEscalation"], false);
    assert_eq!(container["capabilities"], json!({"drop": ["ALL"]}));
}

#[test]
#[ignore = "needs kubectl and PyYAML"]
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
#[ignore = "needs kubectl and PyYAML"]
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
#[ignore = "needs kubectl and PyYAML"]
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
