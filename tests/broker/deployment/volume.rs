//! The claim that holds the data directory, and the settings that have to agree with it.

use std::path::{Path, PathBuf};

use serde_json::Value;

use super::manifest::{BASE, MONITORED, Manifest, SCRIPTED};
use super::pod::{amount, environment};
use super::tools::{expect_success, named, read_yaml, text};

const MAINTENANCE: &str = "deploy/kubernetes/maintenance-pod.yaml";

#[test]
#[ignore = "needs kubectl and PyYAML"]
fn every_overlay_keeps_the_data_below_the_mount_and_within_the_claim() {
    for kustomization in [BASE, MONITORED, SCRIPTED] {
        let manifest = Manifest::render(kustomization);
        assert_ne!(data_in_mount(&manifest), Path::new(""), "{kustomization}");

        let size = text(&claim(&manifest)["spec"]["resources"]["requests"]["storage"]);
        let claimed = amount(size, "Gi");
        let max_disk = amount(&environment(&manifest)["QUINTET_MAX_DISK"], "GiB");
        let agrees = (claimed * 8..=claimed * 9).contains(&(max_disk * 10));
        assert!(agrees, "{kustomization} uses {max_disk} GiB of a claim of {size}");
    }
}

#[test]
#[ignore = "needs kubectl and PyYAML"]
fn one_replica_gets_ten_minutes_to_recover() {
    let manifest = Manifest::render(BASE);
    let set = &manifest.only("StatefulSet")["spec"];
    assert_eq!(set["replicas"], 1);
    assert_eq!(set["serviceName"], manifest.only("Service")["metadata"]["name"]);

    let probe = |key: &str| manifest.container()["startupProbe"][key].as_u64().unwrap();
    assert!(probe("periodSeconds") * probe("failureThreshold") >= 600);
}

#[test]
#[ignore = "needs kubectl and kubernetes-validate"]
fn the_maintenance_pod_sees_the_volume_as_the_broker_does() {
    expect_success(&["kubernetes-validate", "--strict", MAINTENANCE]);
    let (manifest, pod) = (Manifest::render(BASE), &read_yaml(MAINTENANCE)["spec"]);
    assert_eq!(pod["securityContext"], manifest.pod()["spec"]["securityContext"]);
    for key in ["image", "volumeMounts", "securityContext"] {
        assert_eq!(pod["containers"][0][key], manifest.container()[key], "{key}");
    }

    let template = &claim(&manifest)["metadata"]["name"];
    let mounted = &named(&pod["volumes"], template)["persistentVolumeClaim"]["claimName"];
    assert_eq!(*mounted, claim_name(&manifest));
}

/// What Kubernetes calls the claim of the only pod.
pub fn claim_name(manifest: &Manifest) -> String {
    let set = text(&manifest.only("StatefulSet")["metadata"]["name"]);
    format!("{}-{set}-0", text(&claim(manifest)["metadata"]["name"]))
}

fn claim(manifest: &Manifest) -> &Value {
    &manifest.only("StatefulSet")["spec"]["volumeClaimTemplates"][0]
}

/// Where the container has the claim's volume.
pub fn mount_path(manifest: &Manifest) -> &str {
    let name = &claim(manifest)["metadata"]["name"];
    text(&named(&manifest.container()["volumeMounts"], name)["mountPath"])
}

/// The data directory, relative to that mount.
pub fn data_in_mount(manifest: &Manifest) -> PathBuf {
    let data = PathBuf::from(&environment(manifest)["QUINTET_DATA_DIR"]);
    data.strip_prefix(mount_path(manifest)).expect("a data directory on the volume").to_owned()
}
