//! The Helm chart: what it renders, what it refuses, and the broker that it starts.

use std::fs;
use std::sync::mpsc;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::alerts::RULES;
use super::dashboard::DASHBOARD;
use super::kubelet::Kubelet;
use super::kubernetes::{expect_restricted, expect_selects};
use super::manifest::{BASE, Manifest};
use super::tools::{expect_success, in_repository, items, named, read, read_yaml, text};
use crate::support::files::bearer;
use crate::support::markdown::blocks;
use crate::support::receiver::Receiver;
use crate::support::wire::http::segment;
use crate::support::{Launch, Nats, TIMEOUT, eventually};

const CHART: &str = "deploy/helm";
const MIB: u64 = 1 << 20;

const CLASHING_SECRETS: &str = r#"--set-json=sinks=[{"name":"a","from":"queue:a","type":"http","url":"http://a","secrets":{"X":{"name":"s","key":"a"}}},{"name":"b","from":"queue:b","type":"http","url":"http://b","secrets":{"X":{"name":"s","key":"b"}}}]"#;

/// `arguments` are Helm's, and a bare word names a sample in `ci`.
pub fn helm(command: &str, arguments: &str) -> Launch {
    let launch = Launch::tool("helm").args(command).arg(in_repository(CHART));
    arguments.split_whitespace().fold(launch, |launch, word| match word.contains('=') {
        true if word.starts_with("--") => launch.arg(word),
        true => launch.arg("--set").arg(word),
        false => {
            launch.arg("--values").arg(in_repository(&format!("{CHART}/ci/{word}-values.yaml")))
        }
    })
}

#[track_caller]
pub fn render(arguments: &str) -> Manifest {
    let exit = helm("template quintet", arguments).run();
    assert!(exit.status.success(), "{exit:?}");
    Manifest::parse(exit.stdout)
}

fn flag<'a>(manifest: &'a Manifest, name: &str) -> Option<&'a str> {
    items(&manifest.container()["args"]).iter().find_map(|arg| text(arg).strip_prefix(name))
}

#[test]
#[ignore = "needs helm and kubernetes-validate"]
fn every_sample_passes_the_linter_and_the_schemas() {
    let files = fs::read_dir(in_repository(CHART).join("ci")).unwrap();
    let samples = files.map(|file| file.unwrap().file_name().into_string().unwrap());
    let samples = samples.map(|name| name.replace("-values.yaml", ""));
    let together = "cluster secured logs monitored sinkVolume.existingClaim=logs";
    for arguments in samples.chain(["".into(), together.into()]) {
        let lint = helm("lint --strict", &arguments).run();
        assert!(lint.status.success(), "{lint:?}");
        let manifest = render(&arguments);
        manifest.expect_valid();
        expect_restricted(manifest.pod());

        let services =
            ["quintet", "quintet-ops"].map(|name| &manifest.named("Service", name)["spec"]);
        services.iter().for_each(|service| expect_selects(&service["selector"], manifest.pod()));
        let served = services.iter().flat_map(|service| items(&service["ports"]));
        let admitted = items(&manifest.only("NetworkPolicy")["spec"]["ingress"][0]["ports"]);
        let ports =
            Vec::from_iter(items(&manifest.container()["ports"]).iter().map(|it| &it["name"]));
        assert_eq!(Vec::from_iter(served.map(|port| &port["targetPort"])), ports);
        assert_eq!(Vec::from_iter(admitted.iter().map(|port| &port["port"])), ports);
    }
}

#[test]
#[ignore = "needs helm and kubectl"]
fn the_defaults_agree_with_the_kustomize_base() {
    let (chart, base) = (render(""), Manifest::render(BASE));
    for key in
        ["image", "startupProbe", "readinessProbe", "livenessProbe", "resources", "securityContext"]
    {
        assert_eq!(chart.container()[key], base.container()[key], "{key}");
    }
    for key in ["securityContext", "terminationGracePeriodSeconds"] {
        assert_eq!(chart.pod()["spec"][key], base.pod()["spec"][key], "{key}");
    }
    for port in items(&base.container()["ports"]) {
        assert_eq!(
            named(&chart.container()["ports"], &port["name"])["containerPort"],
            port["containerPort"]
        );
    }
}

#[test]
#[ignore = "needs helm"]
fn a_single_node_passes_a_message_and_keeps_it_if_it_has_a_volume() {
    for (sample, memory, kept) in [("", 256, 1), ("monitored", 256, 1), ("memory", 42, 0)] {
        let (kubelet, manifest) = (Kubelet::new(), render(sample));
        let broker = kubelet.start(&manifest);
        assert_eq!(broker.listeners().len(), items(&manifest.container()["ports"]).len());
        assert_eq!(broker.metric("quintet_memory_limit_bytes"), memory * MIB);
        broker.http().put("jobs", "passed");
        assert_eq!(broker.http().drain("jobs"), ["passed"]);
        broker.http().put("jobs", "left");
        broker.kill();
        assert_eq!(kubelet.start(&manifest).http().drain("jobs").len(), kept, "{sample}");
    }
}

#[test]
#[ignore = "needs helm"]
fn users_and_tls_come_from_secrets() {
    let kubelet = Kubelet::new();
    kubelet.expect_secured(&kubelet.start(&render("secured")));
}

#[test]
#[ignore = "needs helm"]
fn a_log_line_passes_the_script_and_reaches_both_sinks() {
    let (requests, received) = mpsc::channel();
    let store = Receiver::start(move |request| {
        requests.send(request).ok().map(|()| ("200 OK".to_owned(), Vec::new()))
    });
    let store = store.unwrap();
    let kubelet = Kubelet::new();
    let broker = kubelet.start(&render(&format!("logs sinks[1].url=http://{}", store.address)));
    broker.http().put("logs", "password=hunter2");

    let request = received.recv_timeout(TIMEOUT).unwrap();
    assert_eq!(request.fields["authorization"], "Bearer store-token");
    assert_eq!(request.fields["x-scope-orgid"], "main");
    assert!(String::from_utf8_lossy(&request.body).contains("password=***"));
    let archive = kubelet.path("/var/lib/quintet/sinks/logs.jsonl");
    eventually("the file", || {
        fs::read_to_string(&archive).is_ok_and(|it| it.contains("password=***"))
    });
}

#[test]
#[ignore = "needs helm and nats-server"]
fn replicas_share_a_queue_on_an_existing_nats() {
    let (nats, kubelet) = (Nats::start(3), Kubelet::new());
    let manifest = render(&format!("cluster cluster.url=nats://{}", nats.address(0)));
    assert_eq!(manifest.only("Deployment")["spec"]["replicas"], 3);
    let [first, second] = [(); 2].map(|()| kubelet.start(&manifest));
    first.http().put("jobs", "shared");
    first.stop();
    assert_eq!(second.http().drain("jobs"), ["shared"]);
}

#[test]
#[ignore = "needs helm"]
fn a_new_policy_is_reloaded_and_a_new_limit_replaces_the_pod() {
    let (kubelet, before) = (Kubelet::new(), render(""));
    let broker = kubelet.start(&before);
    // The name has what YAML, TOML and Helm's templates each give a meaning to.
    let name = "a\"b'#{{c}}\\é:";
    let policy = json!([{"match": name, "max_length": 1}]);
    let after = render(&format!("--set-json=config.queue={policy}"));
    assert_eq!(after.pod(), before.pod());
    assert_ne!(render("config.max_message=2MiB").pod(), before.pod());

    kubelet.mount(&after);
    eventually("the reload", || broker.process.log().contains("reload finished"));
    let target = format!("/v1/queues/{}/messages", segment(name));
    assert_eq!([(); 2].map(|()| broker.http().post(&target, "x").status), [200, 429]);
}

#[test]
#[ignore = "needs helm"]
fn the_limits_follow_the_resources() {
    for (arguments, memory, disk) in [
        ("", "256MiB", Some("9216MiB")),
        ("resources.limits.memory=1.5Gi persistence.size=1T", "768MiB", Some("858306MiB")),
        ("resources.limits.memory=2000000000 persistence.size=500Mi", "953MiB", Some("450MiB")),
        ("resources.limits=null resources.requests.memory=1G", "476MiB", Some("9216MiB")),
        ("hooks.script=return", "234MiB", Some("9216MiB")),
        ("logs", "512MiB", Some("25600MiB")),
        ("logs sinkVolume.existingClaim=logs", "512MiB", Some("46080MiB")),
        ("maxMemory=100MB maxDisk=5000000000", "100MB", Some("5000000000")),
        ("cluster", "256MiB", Some("2GiB")),
        ("memory", "42MiB", None),
    ] {
        let manifest = render(arguments);
        let limits = (flag(&manifest, "--max-memory="), flag(&manifest, "--max-disk="));
        assert_eq!(limits, (Some(memory), disk), "{arguments}");
    }
}

#[test]
#[ignore = "needs helm"]
fn values_that_would_lose_messages_or_be_ignored_are_refused() {
    let directory = TempDir::new().unwrap();
    let script = directory.path().join("hooks.luau");
    fs::write(&script, b"\xff\xfe-\0-\0").unwrap();
    let utf_16 = format!("--set-file=hooks.script={}", script.display());
    for (arguments, cause) in [
        ("replicaCount=2", "cluster.enabled"),
        ("logs persistence.enabled=false", "lasting volume"),
        ("logs cluster", "lasting volume"),
        ("logs sinks[0].path=/tmp/logs", "lasting volume"),
        ("logs sinks[0].path=../data/logs", "lasting volume"),
        ("cluster.enabled=true", "cluster.url"),
        ("cluster.url=nats://nats", "cluster.enabled"),
        ("cluster cluster.url=nats://token@nats", "Secret"),
        ("resources.limits.memory=64Mi", "too little"),
        ("resources.limits.memory=512m", "not a size"),
        ("listeners.http.tls=true", "tls.secretName"),
        ("listeners.http.port=9464", "both use"),
        ("listeners.web.port=8080", "needs a protocol"),
        ("listeners.syslog.user=nobody", "not in users"),
        ("listeners.syslog-udp.port=5514", "both use"),
        ("service.type=LoadBalancer", "ipBlock"),
        ("config.drain=1m", "over 77"),
        ("config.drain=13", "over 30"),
        ("persistance.size=1Gi", "persistance"),
        ("config.max_memory=1GiB", "max_memory"),
        ("logs.fluentBit.enabled=true", "logs.enabled"),
        ("stack secured", "may send to room:logs"),
        ("stack listeners.http.enabled=false", "http listener"),
        (CLASHING_SECRETS, "different secrets"),
        (&utf_16, "UTF-8"),
    ] {
        let exit = helm("template quintet", arguments).run();
        assert!(!exit.status.success() && exit.stderr.contains(cause), "{arguments}: {exit:?}");
    }
}

#[test]
#[ignore = "needs helm"]
fn a_packaged_chart_brings_the_alerts_and_the_dashboard() {
    let directory = TempDir::new().unwrap();
    let path = directory.path().to_str().unwrap();
    expect_success(&["helm", "package", CHART, "--destination", path]);
    let package = format!("{path}/quintet-{}.tgz", env!("CARGO_PKG_VERSION"));
    let command = ["helm", "template", "quintet", &package, "--set", "monitoring.enabled=true"];
    let manifest = Manifest::parse(expect_success(&command));

    assert_eq!(manifest.only("PrometheusRule")["spec"], read_yaml(RULES));
    let dashboard = &manifest.config_map("quintet-dashboards")["data"]["quintet-overview.json"];
    let parse = |json: &str| serde_json::from_str::<Value>(json).unwrap();
    assert_eq!(parse(text(dashboard)), parse(&read(DASHBOARD)));

    let (service, monitor) =
        (manifest.named("Service", "quintet-ops"), &manifest.only("ServiceMonitor")["spec"]);
    expect_selects(&monitor["selector"]["matchLabels"], service);
    assert_eq!(service["metadata"]["labels"][text(&monitor["jobLabel"])], "quintet");
}

#[test]
#[ignore = "needs helm and nats-server"]
fn each_step_of_the_guide_gives_a_broker_that_starts() {
    let (guide, nats, directory) =
        (read("docs/operations.md"), Nats::start(3), TempDir::new().unwrap());
    let (file, mut values) = (directory.path().join("values.yaml"), String::new());
    for step in blocks(&guide, "yaml") {
        values += &step.replace("nats.nats:4222", &nats.address(0).to_string());
        fs::write(&file, values.replace("loki.monitoring:3100", "127.0.0.1:1")).unwrap();
        let manifest = render(&format!("--values={}", file.display()));
        manifest.expect_valid();
        let kubelet = Kubelet::new();
        kubelet.start(&manifest).stop();
    }
    assert!(values.contains("cluster:"));
}

/// A pod that is about to be replaced still reloads the new file, beside its old Secrets.
#[test]
#[ignore = "needs helm"]
fn the_token_of_a_removed_user_never_gets_the_rights_of_another() {
    let user = |name: &str, right: &str| json!({"name": name, "token": {"name": "s", "key": name}, right: ["queue:*"]});
    let with = |users: Value| render(&format!("--set-json=users={users}"));
    let kubelet = Kubelet::new();
    let mut old = with(json!([user("sender", "send"), user("worker", "admin")]));
    let broker = kubelet.start(&old);
    let new = with(json!([user("worker", "admin")]));
    old.resources.retain(|resource| resource["kind"] != "ConfigMap");
    old.resources.push(new.only("ConfigMap").clone());
    kubelet.mount(&old);
    eventually("the reload", || broker.process.log().contains("reload finished"));
    let purge =
        |token| broker.http().call("DELETE /v1/queues/q/messages", &[&bearer(token)], "").status;
    assert_eq!(["sender-token", "worker-token"].map(purge), [401, 200]);
}
