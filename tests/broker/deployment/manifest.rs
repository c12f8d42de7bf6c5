//! What `kubectl kustomize` makes of a directory.

use serde_json::Value;

use super::tools::{expect_success, yaml_documents};

pub const BASE: &str = "deploy/kubernetes/base";
pub const MONITORED: &str = "deploy/kubernetes/overlays/monitored";
pub const SCRIPTED: &str = "deploy/kubernetes/overlays/scripted";
pub const CLUSTER: &str = "deploy/kubernetes/overlays/cluster";
pub const EXISTING_NATS: &str = "deploy/kubernetes/overlays/existing-nats";
pub const IMPORTING: &str = "deploy/kubernetes/overlays/importing";

pub struct Manifest {
    pub yaml: String,
    pub resources: Vec<Value>,
}

impl Manifest {
    #[track_caller]
    pub fn render(directory: &str) -> Self {
        let yaml = expect_success(&["kubectl", "kustomize", directory]);
        Self { resources: yaml_documents(&yaml), yaml }
    }

    #[track_caller]
    pub fn only(&self, kind: &str) -> &Value {
        let found: Vec<_> = self.resources.iter().filter(|item| item["kind"] == kind).collect();
        assert_eq!(found.len(), 1, "the number of {kind} resources");
        found[0]
    }

    #[track_caller]
    pub fn named(&self, kind: &str, name: &str) -> &Value {
        self.resources
            .iter()
            .find(|item| item["kind"] == kind && item["metadata"]["name"] == name)
            .unwrap_or_else(|| panic!("no {kind} is named {name}"))
    }

    #[track_caller]
    pub fn config_map(&self, name: &str) -> &Value {
        self.named("ConfigMap", name)
    }

    /// The template of the broker's pod.
    pub fn pod(&self) -> &Value {
        let deployment = self.resources.iter().find(|item| item["kind"] == "Deployment");
        &deployment.unwrap_or_else(|| self.only("StatefulSet"))["spec"]["template"]
    }

    pub fn container(&self) -> &Value {
        &self.pod()["spec"]["containers"][0]
    }
}
