//! What Kustomize makes of a directory, or Helm of the chart.

use serde_json::Value;
use tempfile::NamedTempFile;

use super::tools::{expect_success, expect_success_on, yaml_documents};

pub const BASE: &str = "deploy/kubernetes/base";
pub const MONITORED: &str = "deploy/kubernetes/overlays/monitored";
pub const SCRIPTED: &str = "deploy/kubernetes/overlays/scripted";
pub const SECURED: &str = "deploy/kubernetes/overlays/secured";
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
        Self::parse(expect_success(&["kubectl", "kustomize", directory]))
    }

    /// Renders an overlay with this text, in which `ROOT` stands for `deploy/kubernetes`.
    #[track_caller]
    pub fn overlay(kustomization: &str) -> Self {
        let directory = tempfile::TempDir::new().unwrap();
        // Kustomize takes no absolute path.
        let up = "../".repeat(directory.path().components().count());
        let root = format!("{up}{}/deploy/kubernetes", env!("CARGO_MANIFEST_DIR"));
        let file = directory.path().join("kustomization.yaml");
        std::fs::write(file, kustomization.replace("ROOT", &root)).unwrap();
        Self::render(directory.path().to_str().unwrap())
    }

    #[track_caller]
    pub fn parse(yaml: String) -> Self {
        let resources = yaml_documents(&yaml).into_iter().filter(Value::is_object).collect();
        Self { resources, yaml }
    }

    /// Checks every resource against the schema of its kind.
    #[track_caller]
    pub fn expect_valid(&self) {
        let file = NamedTempFile::with_suffix(".yaml").unwrap();
        std::fs::write(&file, &self.yaml).unwrap();
        let path = file.path().to_str().unwrap();
        let report = expect_success(&["kubernetes-validate", "--strict", path]);

        // It only warns of a kind that it does not know.
        let custom = ["monitoring.coreos.com/v1", "keda.sh/v1alpha1"];
        let (custom, built_in): (Vec<_>, Vec<_>) = self
            .resources
            .iter()
            .partition(|item| custom.iter().any(|api| item["apiVersion"] == *api));
        assert_eq!(report.matches("passed for resource").count(), built_in.len(), "{report}");
        for resource in custom {
            expect_success_on(&resource.to_string(), &["node", "tests/clients/check-resource.js"]);
        }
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
