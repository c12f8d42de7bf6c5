//! The console in real browsers. The checks are in `tests/web/`.

use std::process::Command;

use crate::support::files::Files;
use crate::support::streams::OPEN_ROOMS;
use crate::support::{Cluster, binary};

#[test]
#[ignore = "needs Chromium"]
fn the_overview() {
    run_checks("overview", []);
}

#[test]
#[ignore = "needs Chromium"]
fn a_queue_s_page() {
    run_checks("queue", []);
}

#[test]
#[ignore = "needs Chromium"]
fn the_explorer() {
    run_checks("explorer", []);
}

#[test]
#[ignore = "needs Firefox"]
fn the_main_path_in_firefox() {
    run_checks("firefox", [("BROWSER", "firefox".to_owned())]);
}

#[test]
#[ignore = "needs Chromium and nats-server"]
fn the_pages_of_a_cluster() {
    let files = Files::new(format!(
        "queue = [{{ match = 'jobs', dead_letter = 'dead' }}, {{ match = 'small', max_length = 1 }}]
         stream = [{{ match = 'logs' }}]\n{OPEN_ROOMS}"
    ));
    let cluster = Cluster::start(2, 1, &format!("--config {}", files.path("quintet.toml")));
    let address = |replica: usize| cluster.replicas[replica].address("http").tcp().to_string();
    run_checks("cluster", [("OWNER", address(0)), ("OTHER", address(1))]);
    assert_eq!(cluster.owner("jobs"), 0);
}

fn run_checks<const N: usize>(name: &str, variables: [(&str, String); N]) {
    let script = format!("{}/tests/web/{name}.test.js", env!("CARGO_MANIFEST_DIR"));
    let mut node = Command::new("node");
    node.arg(script).env_remove("BROWSER").env("QUINTET", binary()).envs(variables);
    let output = node.output().expect("run node");
    print!("{}", String::from_utf8_lossy(&output.stdout));
    eprint!("{}", String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success(), "the browser tests failed");
}
