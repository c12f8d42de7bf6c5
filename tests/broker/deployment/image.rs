//! The Dockerfile, as far as it can be checked without building it.

use std::collections::BTreeMap;

use super::manifest::{BASE, Manifest};
use super::pod::environment;
use super::tools::{expect_success, read};
use super::volume::mount_path;

pub const DOCKERFILE: &str = "deploy/Dockerfile";

#[test]
#[ignore = "needs hadolint"]
fn the_dockerfile_passes_hadolint() {
    expect_success(&["hadolint", DOCKERFILE]);
}

#[test]
fn it_builds_with_the_rust_that_the_crate_asks_for() {
    let builder = format!("FROM rust:{}-", env!("CARGO_PKG_RUST_VERSION"));
    assert!(read(DOCKERFILE).contains(&builder), "no {builder}");
}

#[test]
#[ignore = "needs kubectl and PyYAML"]
fn it_has_the_user_the_listeners_and_the_volume_of_the_pod() {
    let (dockerfile, manifest) = (read(DOCKERFILE), Manifest::render(BASE));
    let pod = &manifest.pod()["spec"]["securityContext"];
    for line in [
        format!("USER {}:{}", pod["runAsUser"], pod["runAsGroup"]),
        format!(
            "ENV QUINTET_DEFAULT_LISTEN=\"{}\"",
            environment(&manifest)["QUINTET_DEFAULT_LISTEN"]
        ),
        format!("ENV QUINTET_DATA_DIR=\"{}\"", environment(&manifest)["QUINTET_DATA_DIR"]),
        format!("VOLUME {}", mount_path(&manifest)),
    ] {
        assert!(dockerfile.lines().any(|found| found == line), "no {line}");
    }
}

/// What the image sets, and a pod may override.
pub fn variables() -> BTreeMap<String, String> {
    let dockerfile = read(DOCKERFILE);
    let pairs = dockerfile.lines().filter_map(|line| line.strip_prefix("ENV ")?.split_once('='));
    pairs.map(|(name, value)| (name.to_owned(), value.trim_matches('"').to_owned())).collect()
}
