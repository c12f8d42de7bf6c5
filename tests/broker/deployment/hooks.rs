//! The component that mounts a script.

use std::fs;
use std::path::Path;

use tempfile::TempDir;

use super::manifest::{Manifest, SCRIPTED};
use super::pod::environment;
use super::tools::{expect_success, named, text};
use crate::support::{Launch, Transport};

#[test]
#[ignore = "needs kubectl and kubernetes-validate, which tests/run installs"]
fn the_broker_runs_the_script_that_is_mounted_where_it_looks() {
    let manifest = Manifest::render(SCRIPTED);
    let directory = TempDir::new().unwrap();
    let rendered = directory.path().join("manifest.yaml");
    fs::write(&rendered, &manifest.yaml).unwrap();
    expect_success(&["kubernetes-validate", "--strict", rendered.to_str().unwrap()]);

    let mount = named(&manifest.container()["volumeMounts"], &"hooks".into());
    let volume = named(&manifest.pod()["spec"]["volumes"], &mount["name"]);
    let files = &manifest.config_map(text(&volume["configMap"]["name"]))["data"];
    let variables = environment(&manifest);
    let file = Path::new(&variables["QUINTET_HOOKS"]).strip_prefix(text(&mount["mountPath"]));
    let file = file.expect("a path in the mount").to_str().unwrap();
    let script = directory.path().join(file);
    fs::write(&script, text(&files[file])).unwrap();

    let broker =
        Launch::serve(Transport::Tcp).env("QUINTET_HOOKS", script.to_str().unwrap()).start();
    broker.lineup().push(1, "hello");
    assert_eq!(broker.metric("quintet_hook_events_total{name=\"sent_by_lineup\"}"), 1);
}
