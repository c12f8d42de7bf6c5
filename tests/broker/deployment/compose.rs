//! The Compose file, as far as it can be checked without running it.

use super::image::DOCKERFILE;
use super::tools::{expect_success, in_repository, items, read, read_yaml, text};

const COMPOSE: &str = "deploy/compose/compose.yaml";

#[test]
#[ignore = "needs check-jsonschema"]
fn the_file_fits_the_compose_schema() {
    expect_success(&["check-jsonschema", "--builtin-schema", "vendor.compose-spec", COMPOSE]);
}

/// Docker would mount an empty directory in place of a missing file.
#[test]
#[ignore = "needs PyYAML"]
fn every_mounted_file_exists() {
    let services = &read_yaml(COMPOSE)["services"];
    for service in ["prometheus", "grafana"] {
        for volume in items(&services[service]["volumes"]) {
            let (source, _) = text(volume).split_once(':').unwrap();
            assert!(in_repository(COMPOSE).with_file_name(source).exists(), "no {source}");
        }
    }
}

/// An anonymous volume would be left behind by `docker compose down`.
#[test]
#[ignore = "needs PyYAML"]
fn the_volume_of_the_image_has_a_name() {
    let compose = read_yaml(COMPOSE);
    let (name, path) = text(&compose["services"]["quintet"]["volumes"][0]).split_once(':').unwrap();
    assert!(compose["volumes"].get(name).is_some(), "the volume {name} is not declared");
    assert!(read(DOCKERFILE).contains(&format!("\nVOLUME {path}\n")), "no VOLUME {path}");
}
