//! The alert rules, and their generated copy for Kubernetes.

use super::manifest::{MONITORED, Manifest};
use super::tools::{expect_success, items, read_yaml};

pub const RULES: &str = "deploy/alerts/rules.yaml";
const TESTS: &str = "deploy/alerts/rules.test.yaml";

#[test]
#[ignore = "needs promtool"]
fn the_rules_pass_their_unit_tests() {
    expect_success(&["promtool", "check", "rules", RULES]);
    expect_success(&["promtool", "test", "rules", TESTS]);
}

#[test]
#[ignore = "needs PyYAML"]
fn each_alert_is_tested_both_firing_and_quiet() {
    let (rules, tests) = (read_yaml(RULES), read_yaml(TESTS));
    let checks = || items(&tests["tests"]).iter().flat_map(|test| items(&test["alert_rule_test"]));
    for rule in items(&rules["groups"]).iter().flat_map(|group| items(&group["rules"])) {
        let name = &rule["alert"];
        let fires: Vec<_> = checks()
            .filter(|check| check["alertname"] == *name)
            .map(|check| check["exp_alerts"][0].is_object())
            .collect();
        assert!(fires.contains(&true), "no test shows {name} firing");
        assert!(fires.contains(&false), "no test shows {name} quiet");
    }
}

#[test]
#[ignore = "needs kubectl and PyYAML"]
fn kubernetes_gets_the_same_rules() {
    let manifest = Manifest::render(MONITORED);
    let copy = &manifest.only("PrometheusRule")["spec"];
    assert_eq!(*copy, read_yaml(RULES), "run scripts/wrap-alerts.sh");
}
