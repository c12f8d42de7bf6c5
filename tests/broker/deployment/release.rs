//! The workflows, as far as they can be checked without running them.

use super::tools::{expect_success, read_yaml};

#[test]
#[ignore = "needs actionlint"]
fn the_workflows_pass_actionlint() {
    expect_success(&[
        "actionlint",
        ".github/workflows/release.yaml",
        ".github/workflows/kubernetes.yaml",
    ]);
}

#[test]
#[ignore = "needs PyYAML"]
fn the_chart_has_the_version_of_the_crate() {
    let chart = read_yaml("deploy/helm/Chart.yaml");
    assert_eq!([&chart["version"], &chart["appVersion"]], [env!("CARGO_PKG_VERSION"); 2]);
}
