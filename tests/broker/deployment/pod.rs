//! The real binary, started the way that the manifest asks a kubelet to start it.

use std::collections::BTreeMap;
use std::fs;
use std::fs::Permissions;
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::Path;

use rustix::process::{Signal, geteuid};
use serde_json::json;
use tempfile::TempDir;

use super::manifest::{BASE, Manifest};
use super::tools::{expect_success, items, text};
use super::volume::data_in_mount;
use crate::support::{Broker, GOD_TOKEN, Launch};

/// What the broker may take after the drain, for replies, the script, the disk and spans.
pub const FLUSH_SECONDS: u64 = 17;

#[test]
#[ignore = "needs kubectl and PyYAML"]
fn it_serves_and_answers_its_probes_without_root() {
    let manifest = Manifest::render(BASE);
    let volume = volume(&manifest);
    let mut broker = start(&manifest, environment(&manifest), &volume);

    let status = fs::read_to_string(format!("/proc/{}/status", broker.process.pid())).unwrap();
    let users = status.lines().find(|line| line.starts_with("Uid:")).unwrap();
    assert!(users.split('\t').all(|user| user != "0"), "{users}");

    for probe in ["startupProbe", "readinessProbe", "livenessProbe"] {
        let request = &manifest.container()[probe]["httpGet"];
        assert_eq!(request["port"], "ops", "{probe}");
        assert_eq!(broker.get(text(&request["path"])).status, 200, "{probe}");
    }

    broker.lineup().push(1, "hello");
    broker.queued().expect_deque("hello");
    // The login shows that the Secret's token arrived.
    broker.god_in("news");
    assert!(broker.process.stop_with(Signal::TERM).status.success());
}

#[test]
#[ignore = "needs kubectl and PyYAML"]
fn the_variables_that_a_service_injects_do_not_disturb_it() {
    let manifest = Manifest::render(BASE);
    let mut variables = environment(&manifest);
    let mut inject = |name: &str, value: &str| {
        variables.insert(format!("QUINTET_{name}"), value.to_owned());
    };
    inject("SERVICE_HOST", "127.0.0.1");
    inject("SERVICE_PORT", "12345");
    inject("PORT", "tcp://127.0.0.1:12345");
    for port in items(&manifest.only("Service")["spec"]["ports"]) {
        let (name, number) = (text(&port["name"]).to_uppercase(), &port["port"]);
        inject(&format!("SERVICE_PORT_{name}"), &number.to_string());
        inject(&format!("PORT_{number}_TCP"), &format!("tcp://127.0.0.1:{number}"));
    }
    let volume = volume(&manifest);
    assert_eq!(start(&manifest, variables, &volume).get("/readyz").status, 200);
}

#[test]
#[ignore = "needs kubectl and PyYAML"]
fn it_listens_on_the_ports_that_the_container_declares() {
    let manifest = Manifest::render(BASE);
    let declared: Vec<_> = items(&manifest.container()["ports"])
        .iter()
        .map(|port| format!("{}=:{}", text(&port["name"]), port["containerPort"]))
        .collect();
    assert_eq!(environment(&manifest)["QUINTET_DEFAULT_LISTEN"], declared.join(","));
}

#[test]
#[ignore = "needs kubectl and PyYAML"]
fn the_memory_limit_has_room_for_a_full_broker() {
    let manifest = Manifest::render(BASE);
    let volume = volume(&manifest);
    let broker = start(&manifest, environment(&manifest), &volume);
    let max_memory = broker.metric("quintet_memory_limit_bytes");
    let resident = max_memory * 3 / 2 + (32 << 20);
    let limit = amount(text(&manifest.container()["resources"]["limits"]["memory"]), "Mi") << 20;
    assert!(max_memory > 0 && resident <= limit, "{resident} bytes do not fit in {limit}");
}

#[test]
#[ignore = "needs kubectl and PyYAML"]
fn the_grace_period_outlasts_the_drain() {
    let manifest = Manifest::render(BASE);
    let drain = amount(&environment(&manifest)["QUINTET_DRAIN"], "s");
    let grace = manifest.pod()["spec"]["terminationGracePeriodSeconds"].as_u64().unwrap();
    assert!(grace > drain + FLUSH_SECONDS, "{grace} s of grace for a drain of {drain} s");
}

#[test]
#[ignore = "needs kubectl and PyYAML"]
fn the_next_pod_finds_the_messages_in_a_private_directory_on_the_volume() {
    let manifest = Manifest::render(BASE);
    let volume = volume(&manifest);
    let mut first = start(&manifest, environment(&manifest), &volume);
    first.lineup().push(1, "kept");
    first.process.stop_with(Signal::KILL);

    let second = start(&manifest, environment(&manifest), &volume);
    second.lineup().expect_pop("kept");
    let data = fs::metadata(volume.path().join(data_in_mount(&manifest))).unwrap();
    assert_eq!(data.permissions().mode() & 0o777, 0o700);
}

/// The container's variables, given Secrets that hold the god token and whatever is not optional.
pub fn environment(manifest: &Manifest) -> BTreeMap<String, String> {
    let container = manifest.container();
    let mut variables = BTreeMap::new();
    for source in container["envFrom"].as_array().into_iter().flatten() {
        let data = &manifest.config_map(text(&source["configMapRef"]["name"]))["data"];
        for (name, value) in data.as_object().unwrap() {
            variables.insert(name.clone(), text(value).to_owned());
        }
    }
    for variable in items(&container["env"]) {
        let secret = &variable["valueFrom"]["secretKeyRef"];
        let value = match secret["key"].as_str() {
            Some("god-token") => GOD_TOKEN,
            Some(_) if secret["optional"] == true => continue,
            Some(key) => &format!("{key}-token"),
            None => text(&variable["value"]),
        };
        variables.insert(text(&variable["name"]).to_owned(), expand(value, &variables));
    }
    variables
}

/// Replaces each `$(NAME)`, as Kubernetes does in a command or a variable.
pub fn expand(original: &str, variables: &BTreeMap<String, String>) -> String {
    let replace =
        |text: String, (name, value): (_, &String)| text.replace(&format!("$({name})"), value);
    variables.iter().fold(original.to_owned(), replace)
}

/// An empty volume as a kubelet prepares it: root's, and writable through the pod's `fsGroup`.
pub fn volume(manifest: &Manifest) -> TempDir {
    let volume = TempDir::new().unwrap();
    open_to_pod(manifest, volume.path());
    volume
}

pub fn open_to_pod(manifest: &Manifest, volume: &Path) {
    let group = manifest.pod()["spec"]["securityContext"]["fsGroup"].as_u64().expect("an fsGroup");
    if geteuid().is_root() {
        chown(volume, None, Some(group.try_into().unwrap())).unwrap();
    }
    fs::set_permissions(volume, Permissions::from_mode(0o2775)).unwrap();
}

/// Starts the base's pod, with its mount moved to `volume`.
pub fn start(
    manifest: &Manifest,
    mut variables: BTreeMap<String, String>,
    volume: &TempDir,
) -> Broker {
    let data = volume.path().join(data_in_mount(manifest));
    variables.insert("QUINTET_DATA_DIR".to_owned(), data.to_str().unwrap().to_owned());
    run(manifest, variables)
}

/// Departs from the manifest only in moving each listener to a free port on loopback.
pub fn run(manifest: &Manifest, own: BTreeMap<String, String>) -> Broker {
    let mut variables = super::image::variables();
    variables.extend(own);
    let listen = variables.get_mut("QUINTET_DEFAULT_LISTEN").unwrap();
    let kinds = listen.split(',').map(|listener| listener.split_once('=').unwrap().0);
    *listen = kinds.map(|kind| format!("{kind}=127.0.0.1:0")).collect::<Vec<_>>().join(",");

    // The pod's user may be unable to reach the build directory. Another process makes the copy,
    // or a parallel test's fork could hold it open for writing and keep it from running.
    let image = TempDir::new().unwrap();
    fs::set_permissions(&image, Permissions::from_mode(0o755)).unwrap();
    let binary = image.path().join("quintet");
    expect_success(&[
        "install",
        crate::support::binary().to_str().unwrap(),
        binary.to_str().unwrap(),
    ]);

    let mut launch = Launch::tool("setpriv").arg("--no-new-privs");
    if geteuid().is_root() {
        let pod = &manifest.pod()["spec"]["securityContext"];
        let (user, group) = (&pod["runAsUser"], &pod["runAsGroup"]);
        launch = launch.args(&format!("--reuid {user} --regid {group} --clear-groups"));
    }
    let path = format!("PATH={}:/usr/bin:/bin", image.path().display());
    launch = launch.args("env --ignore-environment").arg(path);
    for (name, value) in variables {
        launch = launch.arg(format!("{name}={value}"));
    }
    let entrypoint = json!(["quintet"]);
    let command = manifest.container().get("command").unwrap_or(&entrypoint);
    let words = items(command).iter().chain(items(&manifest.container()["args"]));
    words.map(text).fold(launch, Launch::arg).start()
}

#[track_caller]
pub fn amount(quantity: &str, unit: &str) -> u64 {
    let number = quantity.strip_suffix(unit).and_then(|number| number.parse().ok());
    number.unwrap_or_else(|| panic!("expected a whole number of {unit}, got {quantity}"))
}
