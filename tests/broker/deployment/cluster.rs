//! The overlays that run several replicas.

use super::kubernetes::expect_selects;
use super::manifest::{CLUSTER, EXISTING_NATS, Manifest};
use super::pod::{FLUSH_SECONDS, environment};
use super::tools::{items, text};

#[test]
#[ignore = "needs kubectl and PyYAML, which tests/run installs"]
fn three_replicas_are_spread_and_leave_one_at_a_time() {
    for overlay in [CLUSTER, EXISTING_NATS] {
        let manifest = Manifest::render(overlay);
        let (deployment, pod) = (&manifest.only("Deployment")["spec"], manifest.pod());
        assert_eq!(deployment["replicas"], 3);
        assert_eq!(deployment["strategy"]["rollingUpdate"]["maxUnavailable"], 0);

        let spread = &pod["spec"]["topologySpreadConstraints"][0];
        assert_eq!(spread["topologyKey"], "kubernetes.io/hostname");
        expect_selects(&spread["labelSelector"]["matchLabels"], pod);

        let budget = &manifest.named("PodDisruptionBudget", "quintet")["spec"];
        assert_eq!(budget["maxUnavailable"], 1);
        expect_selects(&budget["selector"]["matchLabels"], pod);
    }
}

#[test]
#[ignore = "needs kubectl and PyYAML, which tests/run installs"]
fn a_replica_has_a_limit_for_the_journal_and_no_data_volume() {
    for overlay in [CLUSTER, EXISTING_NATS] {
        let manifest = Manifest::render(overlay);
        let variables = environment(&manifest);
        assert!(variables.contains_key("QUINTET_MAX_DISK"), "{overlay}");
        assert!(!variables.contains_key("QUINTET_DATA_DIR"), "{overlay}");
        let mut mounts = manifest.container()["volumeMounts"].as_array().into_iter().flatten();
        assert!(mounts.all(|mount| mount["readOnly"] == true), "{overlay}");
    }
}

#[test]
#[ignore = "needs kubectl and PyYAML, which tests/run installs"]
fn the_grace_period_outlasts_the_pause_and_the_handover() {
    let manifest = Manifest::render(CLUSTER);
    let hook = items(&manifest.container()["lifecycle"]["preStop"]["exec"]["command"]);
    assert_eq!(hook[0], "sleep");
    let pause: u64 = text(&hook[1]).parse().unwrap();
    let grace = manifest.pod()["spec"]["terminationGracePeriodSeconds"].as_u64().unwrap();
    assert!(grace > pause + FLUSH_SECONDS, "{grace} s of grace for a pause of {pause} s");
}
