//! The overlays that run several replicas.

use std::collections::BTreeMap;
use std::path::Path;

use rustix::process::Signal;

use super::kubernetes::expect_selects;
use super::manifest::{BASE, CLUSTER, EXISTING_NATS, IMPORTING, Manifest};
use super::nats::{Node, RENAMED};
use super::pod;
use super::pod::{FLUSH_SECONDS, environment};
use super::tools::{items, named, text};
use super::volume::claim_name;
use crate::support::Nats;

#[test]
#[ignore = "needs kubectl and PyYAML"]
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
#[ignore = "needs kubectl and PyYAML"]
fn a_replica_has_a_limit_for_the_journal_and_no_data_volume() {
    for overlay in [CLUSTER, EXISTING_NATS] {
        let manifest = Manifest::render(overlay);
        let variables = environment(&manifest);
        assert!(variables.contains_key("QUINTET_MAX_DISK"), "{overlay}");
        assert_eq!(variables["QUINTET_DATA_DIR"], "", "{overlay}");
        let mut mounts = manifest.container()["volumeMounts"].as_array().into_iter().flatten();
        assert!(mounts.all(|mount| mount["readOnly"] == true), "{overlay}");
    }
}

#[test]
#[ignore = "needs kubectl and PyYAML"]
fn the_grace_period_outlasts_the_pause_and_the_handover() {
    let manifest = Manifest::render(CLUSTER);
    let hook = items(&manifest.container()["lifecycle"]["preStop"]["exec"]["command"]);
    assert_eq!(hook[0], "sleep");
    let pause: u64 = text(&hook[1]).parse().unwrap();
    let grace = manifest.pod()["spec"]["terminationGracePeriodSeconds"].as_u64().unwrap();
    assert!(grace > pause + FLUSH_SECONDS, "{grace} s of grace for a pause of {pause} s");
}

#[test]
#[ignore = "needs kubectl and nats-server"]
fn replicas_answer_their_probes_and_share_a_queue_on_the_overlays_nats() {
    for manifest in [Manifest::render(CLUSTER), Manifest::overlay(RENAMED)] {
        let nodes = Node::start_all(&manifest);
        expect_one_broker(&manifest, &variables_on(&nodes, &manifest));
    }
}

#[test]
#[ignore = "needs kubectl and nats-server"]
fn they_do_the_same_on_an_existing_nats() {
    let (manifest, nats) = (Manifest::render(EXISTING_NATS), Nats::start(3));
    expect_one_broker(&manifest, &variables(&manifest, format!("nats://{}", nats.address(0))));
}

#[test]
#[ignore = "needs kubectl and nats-server"]
fn the_importing_replica_moves_the_messages_of_the_base() {
    let [base, importing, cluster] = [BASE, IMPORTING, CLUSTER].map(Manifest::render);
    let mount = &importing.container()["volumeMounts"][0];
    let claim = &named(&importing.pod()["spec"]["volumes"], &mount["name"]);
    assert_eq!(claim["persistentVolumeClaim"]["claimName"], claim_name(&base));

    let volume = pod::volume(&base);
    let mut single = pod::start(&base, environment(&base), &volume);
    single.lineup().push(1, "moved");
    single.process.stop_with(Signal::TERM);

    let nodes = Node::start_all(&importing);
    let mut variables = variables_on(&nodes, &importing);
    let source = variables.get_mut("QUINTET_CLUSTER_IMPORT").unwrap();
    let in_mount = Path::new(source).strip_prefix(text(&mount["mountPath"])).unwrap();
    *source = volume.path().join(in_mount).to_str().unwrap().to_owned();
    // Kubernetes may restart the pod before the overlay is replaced.
    for _ in 0..2 {
        let mut importer = pod::run(&importing, variables.clone());
        assert!(importer.process.stop_with(Signal::TERM).status.success());
    }

    let replica = pod::run(&cluster, variables_on(&nodes, &cluster));
    replica.lineup().expect_pop("moved");
    replica.await_depth("default", 0);
}

fn expect_one_broker(manifest: &Manifest, variables: &BTreeMap<String, String>) {
    let [mut first, second] = [(); 2].map(|()| pod::run(manifest, variables.clone()));
    for probe in ["startupProbe", "readinessProbe", "livenessProbe"] {
        let path = text(&manifest.container()[probe]["httpGet"]["path"]);
        assert_eq!(first.get(path).status, 200, "{probe}");
    }
    first.lineup().push(1, "shared");
    assert!(first.process.stop_with(Signal::TERM).status.success());
    second.lineup().expect_pop("shared");
}

/// The variables of a replica whose overlay brings these nodes.
fn variables_on(nodes: &[Node], manifest: &Manifest) -> BTreeMap<String, String> {
    let urls = &environment(manifest)["QUINTET_CLUSTER"];
    variables(manifest, Node::on_loopback(nodes, manifest, urls))
}

fn variables(manifest: &Manifest, urls: String) -> BTreeMap<String, String> {
    let mut variables = environment(manifest);
    variables.insert("QUINTET_CLUSTER".to_owned(), urls);
    variables
}
