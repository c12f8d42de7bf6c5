//! The chart's log stack, and its pods beside the broker. `tests/kubernetes` runs the check and the test for real.

use std::sync::mpsc;

use serde_json::{Value, json};

use super::chart::render;
use super::kubelet::Kubelet;
use super::kubernetes::expect_restricted;
use super::manifest::Manifest;
use super::tools::{in_repository, items, named, read, text, yaml_documents};
use crate::support::receiver::Receiver;
use crate::support::wire::http::gzip;
use crate::support::{Launch, TIMEOUT};

fn config(manifest: &Manifest) -> &str {
    text(&manifest.config_map("quintet")["data"]["quintet.toml"])
}

/// Fluent Bit is not run, so this sends a batch as it is set to.
#[test]
#[ignore = "needs helm"]
fn a_container_s_line_can_be_searched_and_reaches_a_store_with_its_secret() {
    let (requests, received) = mpsc::channel();
    let store = Receiver::start(move |request| {
        requests.send(request).ok().map(|()| ("200 OK".to_owned(), Vec::new()))
    });
    let store = store.unwrap();
    let loki = json!([{
        "name": "loki", "from": "room:logs", "type": "otlp", "url": format!("http://{}", store.address),
        "headers": { "Authorization": "Basic ${LOGIN}" }, "secrets": { "LOGIN": { "name": "s", "key": "store" } },
    }]);
    let manifest = render(&format!(
        "stack godToken.name=s godToken.key=god-token --set-json=sinks={}",
        loki.to_string().replace(' ', "\\u0020")
    ));
    let kubelet = Kubelet::new();
    let broker = kubelet.start(&manifest);

    let shipper =
        yaml_documents(text(&manifest.config_map("quintet-fluent-bit")["data"]["fluent-bit.yaml"]));
    let output = &shipper[0]["pipeline"]["outputs"][0];
    assert_eq!(
        [&output["format"], &output["compress"], &output["host"]],
        ["json", "gzip", "quintet.default.svc"]
    );
    let record = |container| json!({ "log": "level=error msg=failed", "kubernetes": { "container_name": container } });
    let headers = ["Content-Type: application/json", "Content-Encoding: gzip"];
    let batch = gzip(json!([record("shop"), record("pay")]).to_string());
    broker.http().call(&format!("POST {}", text(&output["uri"])), &headers, batch).ok();
    broker.connect("syslog").send("from syslog\n").half_close().expect_closed();

    let search = |filter| {
        broker.http().get(&format!("/v1/rooms/logs/messages?wait=10s&where={filter}")).ok()
    };
    assert_eq!(search("service.name%3Dpay+severity%3Derror")["messages"][0]["offset"], 1);
    assert_eq!(search("syslog")["messages"][0]["offset"], 2);
    assert_eq!(
        received.recv_timeout(TIMEOUT).unwrap().fields["authorization"],
        "Basic store-token"
    );
}

#[test]
#[ignore = "needs helm"]
fn the_stream_is_sized_from_the_volume() {
    for (arguments, size) in [
        ("", Some("7549747KiB")),
        ("persistence.size=1000Mi", Some("737280KiB")),
        ("maxDisk=5GiB", Some("4194304KiB")),
        ("maxDisk=5120KB", Some("4000KiB")),
        ("maxDisk=5120000", Some("4000KiB")),
        ("logs.maxDisk=1GB", Some("1GB")),
        ("cluster maxDisk=", Some("838860KiB")),
        ("memory", None),
    ] {
        let manifest = render(&format!("logs.enabled=true {arguments}"));
        let limit = config(&manifest).lines().find_map(|line| line.strip_prefix("max_disk = "));
        assert_eq!(limit.map(|it| it.trim_matches('"')), size, "{arguments}");
    }
}

#[test]
#[ignore = "needs helm"]
fn the_broker_can_have_an_identity() {
    let manifest = render("stack");
    assert!(config(&manifest).contains("s3://logs/"));
    assert_eq!(manifest.pod()["spec"]["serviceAccountName"], "quintet");
    assert!(manifest.named("ServiceAccount", "quintet")["metadata"]["annotations"]["eks.amazonaws.com/role-arn"].is_string());
    assert_eq!(render("serviceAccount.name=own").pod()["spec"]["serviceAccountName"], "own");
}

#[test]
#[ignore = "needs helm and kubernetes-validate"]
fn an_upgrade_is_checked_with_the_broker_s_own_files_and_variables() {
    let manifest = render("secured logs --is-upgrade=true");
    manifest.expect_valid();
    let pod = manifest.named("Pod", "quintet-check");
    expect_restricted(pod);
    assert_eq!(
        manifest.config_map("quintet-check")["data"],
        manifest.config_map("quintet")["data"]
    );
    assert_eq!(pod["spec"]["containers"][0]["env"], manifest.container()["env"]);
    assert_ne!(pod["metadata"]["labels"]["app.kubernetes.io/name"], "quintet");
    for arguments in ["", "--is-upgrade=true checkUpgrades=false"] {
        assert!(!render(arguments).yaml.contains("quintet-check"), "{arguments}");
    }
}

#[test]
#[ignore = "needs helm"]
fn helm_test_has_tokens_with_the_rights_that_it_needs() {
    let keys = |arguments| {
        let manifest = render(arguments);
        let pod = manifest.named("Pod", "quintet-test");
        expect_restricted(pod);
        let variables = &pod["spec"]["containers"][0]["env"];
        let key = |name| named(variables, &json!(name))["valueFrom"]["secretKeyRef"]["key"].clone();
        Value::from_iter(["SEND_TOKEN", "RECEIVE_TOKEN"].map(key))
    };
    assert_eq!(keys("secured"), json!(["sender", "worker"]));
    assert_eq!(keys("secured users[0].send[0]=queue:helm.test"), json!(["god-token", "worker"]));
}

#[test]
#[ignore = "needs helm"]
fn the_guide_s_first_example_lets_prometheus_in() {
    let guide = read("docs/operations.md");
    let first = crate::support::markdown::blocks(&guide, "yaml").next().unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, first.replace("metadata.name: monitoring", "metadata.name: elsewhere"))
        .unwrap();
    let manifest = render(&format!("--values={}", file.path().display()));
    let peers = items(&manifest.only("NetworkPolicy")["spec"]["ingress"][1]["from"]);
    assert_eq!(
        peers[0]["namespaceSelector"]["matchLabels"]["kubernetes.io/metadata.name"],
        "elsewhere"
    );
}

#[test]
#[ignore = "needs kubectl"]
fn the_test_in_real_pods_refuses_a_context_that_is_not_named() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let context = "{apiVersion: v1, kind: Config, current-context: production, contexts: [{name: production, context: {cluster: c}}],
        clusters: [{name: c, cluster: {server: 'https://127.0.0.1:1'}}]}";
    std::fs::write(&file, format!("---\n{context}")).unwrap();
    for named in ["", "test"] {
        let script =
            Launch::tool("bash").arg(in_repository("tests/kubernetes")).arg("quintet:test");
        let script = script
            .env("KUBECONFIG", file.path().to_str().unwrap())
            .env("QUINTET_TEST_CONTEXT", named);
        script.run().expect_complaint("points at \"production\"");
    }
}
