//! The component that mounts a script.

use super::kubelet::Kubelet;
use super::manifest::{Manifest, SCRIPTED};

#[test]
#[ignore = "needs kubectl and PyYAML"]
fn the_broker_runs_the_script_that_is_mounted_where_it_looks() {
    let kubelet = Kubelet::new();
    let broker = kubelet.start(&Manifest::render(SCRIPTED));
    broker.lineup().push(1, "hello");
    assert_eq!(broker.metric("quintet_hook_events_total{name=\"sent_by_lineup\"}"), 1);
}
