//! The NATS component: its manifests, and real servers that run its configuration.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};

use rustix::process::Signal;
use serde_json::{Value, json};
use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

use super::kubernetes::expect_selects;
use super::manifest::{CLUSTER, Manifest};
use super::pod::{amount, environment, expand};
use super::tools::{expect_success, items, named, read, text};
use crate::support::{Address, Client, Launch, Process, eventually};

const NATS: &str = "quintet-nats";
pub const RENAMED: &str =
    "{resources: [ROOT/overlays/cluster], namePrefix: shop-, nameSuffix: -eu}";
const CONFIG: &str = "deploy/kubernetes/components/nats/nats.conf";

#[test]
#[ignore = "needs nats-server"]
fn the_server_accepts_the_configuration_and_is_the_version_of_the_image() {
    expect_success(&["env", "POD_NAME=quintet-nats-0", "nats-server", "-t", "--config", CONFIG]);

    let version = expect_success(&["nats-server", "--version"]);
    let version = version.trim().strip_prefix("nats-server: v").unwrap();
    assert_eq!(container(&Manifest::render(CLUSTER))["image"], format!("nats:{version}-alpine"));
}

#[test]
#[ignore = "needs kubectl and PyYAML"]
fn the_broker_and_the_routes_name_every_node() {
    for manifest in [Manifest::render(CLUSTER), Manifest::overlay(RENAMED)] {
        let urls = |port| {
            let url = |node| format!("nats://{}", host(&manifest, node, port));
            Vec::from_iter((0..replicas(&manifest)).map(url)).join(",")
        };
        assert_eq!(environment(&manifest)["QUINTET_CLUSTER"], urls("client"));
        assert!(words(&manifest, &container(&manifest)["command"]).contains(&urls("route")));

        let service = &manifest.named("Service", text(&set(&manifest)["serviceName"]))["spec"];
        expect_selects(&service["selector"], &set(&manifest)["template"]);
        assert_eq!(service["clusterIP"], "None");
        assert_eq!(service["publishNotReadyAddresses"], true);
        assert_eq!(set(&manifest)["podManagementPolicy"], "Parallel");
    }
}

#[test]
#[ignore = "needs kubectl and PyYAML"]
fn only_the_broker_and_the_other_nodes_are_admitted() {
    let manifest = Manifest::render(CLUSTER);
    let policy = &manifest.named("NetworkPolicy", NATS)["spec"];
    let node = &set(&manifest)["template"];
    expect_selects(&policy["podSelector"]["matchLabels"], node);

    let rule = |pod: &Value, port: &str| {
        let selector = json!({"matchLabels": pod["metadata"]["labels"]});
        json!({"from": [{"podSelector": selector}], "ports": [{"port": port}]})
    };
    assert_eq!(policy["ingress"], json!([rule(manifest.pod(), "client"), rule(node, "route")]));
}

#[test]
#[ignore = "needs kubectl and PyYAML"]
fn neither_a_machine_nor_a_drain_takes_the_majority() {
    let manifest = Manifest::render(CLUSTER);
    let node = &set(&manifest)["template"];
    let apart = &node["spec"]["affinity"]["podAntiAffinity"];
    let rule = &apart["requiredDuringSchedulingIgnoredDuringExecution"][0];
    assert_eq!(rule["topologyKey"], "kubernetes.io/hostname");
    expect_selects(&rule["labelSelector"]["matchLabels"], node);

    let budget = &manifest.named("PodDisruptionBudget", NATS)["spec"];
    expect_selects(&budget["selector"]["matchLabels"], node);
    assert_eq!((replicas(&manifest), &budget["maxUnavailable"]), (3, &json!(1)));
}

#[test]
#[ignore = "needs kubectl and nats-server"]
fn the_nodes_answer_their_probes_and_sync_a_store_that_fits_the_claim() {
    let manifest = Manifest::render(CLUSTER);
    let claim = &set(&manifest)["volumeClaimTemplates"][0];
    let claimed = amount(text(&claim["spec"]["resources"]["requests"]["storage"]), "Gi") << 30;
    let journal = amount(&environment(&manifest)["QUINTET_MAX_DISK"], "GiB") << 30;

    for node in Node::start_all(&manifest) {
        for probe in ["readinessProbe", "livenessProbe"] {
            assert!(node.passes(&manifest, probe), "{probe}");
        }
        let settings = &node.get("/jsz").expect("a report")["config"];
        assert_eq!(settings["sync_always"], true);
        assert!(node.root.path().join(text(&claim["metadata"]["name"])).join("jetstream").exists());
        let store = settings["max_storage"].as_u64().unwrap();
        assert!(journal < store && store * 10 <= claimed * 9, "{journal}, {store}, {claimed}");
    }
}

#[test]
#[ignore = "needs kubectl and nats-server"]
fn a_node_leaves_as_a_lame_duck_within_its_grace_period() {
    let manifest = Manifest::render(CLUSTER);
    let mut nodes = Node::start_all(&manifest);
    let node = &mut nodes[0];
    // Without a client, it would be gone before the signal.
    let mut client = Client::connect(&Address::Tcp(node.address("client")));
    client.send("CONNECT {}\r\n");
    eventually("the client", || node.get("/connz").unwrap()["num_connections"] == 1);

    let hook = &container(&manifest)["lifecycle"]["preStop"]["exec"]["command"];
    let exit = node.command(&manifest, &words(&manifest, hook)).run();
    assert!(exit.status.success(), "{exit:?}");
    let process = node.process.as_mut().unwrap();
    eventually("lame duck mode", || process.log().contains("Entering lame duck mode"));
    let exit = process.stop_with(Signal::TERM);
    assert!(exit.status.success() && exit.stderr.contains("Closing existing clients"), "{exit:?}");

    let config = read(CONFIG);
    let duration = config.lines().find_map(|line| line.strip_prefix("lame_duck_duration: "));
    let grace = &set(&manifest)["template"]["spec"]["terminationGracePeriodSeconds"];
    assert!(grace.as_u64().unwrap() > amount(duration.unwrap().trim_matches('"'), "s"));
}

/// Departs from the manifest only in moving each mount below `root`, and each port to loopback.
pub struct Node {
    process: Option<Process>,
    root: TempDir,
    /// Bound and not listening, so that the server can use them and no other test is given them.
    ports: [(&'static str, Socket); 3],
}

impl Node {
    /// Returns once every node has passed its startup probe.
    pub fn start_all(manifest: &Manifest) -> Vec<Self> {
        let mut nodes = Vec::from_iter((0..replicas(manifest)).map(|_| Self::prepare(manifest)));
        let volume = named(&set(manifest)["template"]["spec"]["volumes"], &json!("config"));
        let files = &manifest.config_map(text(&volume["configMap"]["name"]))["data"];
        let command = words(manifest, &container(manifest)["command"]);
        let command =
            Vec::from_iter(command.iter().map(|word| Self::on_loopback(&nodes, manifest, word)));

        for (index, node) in nodes.iter_mut().enumerate() {
            let mut config = node.below_root(manifest, text(&files["nats.conf"]));
            for port in items(&container(manifest)["ports"]) {
                let everywhere = format!("0.0.0.0:{}", port["containerPort"]);
                assert!(config.contains(&everywhere), "nothing listens on {everywhere}");
                config =
                    config.replace(&everywhere, &node.address(text(&port["name"])).to_string());
            }
            fs::write(node.root.path().join("config/nats.conf"), config).unwrap();
            let launch = node.command(manifest, &command);
            node.process = Some(launch.env("POD_NAME", &format!("{NATS}-{index}")).spawn());
        }
        for node in &mut nodes {
            let process = node.process.as_mut().unwrap();
            eventually("NATS to start", || {
                assert!(!process.has_exited(), "NATS exited at start");
                process.log().contains("Server is ready")
            });
            eventually("the startup probe", || node.passes(manifest, "startupProbe"));
        }
        nodes
    }

    /// Replaces the nodes' names in Kubernetes with their addresses here.
    pub fn on_loopback(nodes: &[Self], manifest: &Manifest, original: &str) -> String {
        let mut moved = original.to_owned();
        for (index, node) in nodes.iter().enumerate() {
            for (port, _) in &node.ports {
                moved =
                    moved.replace(&host(manifest, index, port), &node.address(port).to_string());
            }
        }
        assert!(!moved.contains(NATS), "an unknown node in {moved}");
        moved
    }

    fn prepare(manifest: &Manifest) -> Self {
        let root = TempDir::new().unwrap();
        for mount in items(&container(manifest)["volumeMounts"]) {
            fs::create_dir(root.path().join(text(&mount["name"]))).unwrap();
        }
        let ports = ["client", "route", "monitor"].map(|name| {
            let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
            socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).unwrap();
            socket.set_reuse_address(true).unwrap();
            (name, socket)
        });
        Self { process: None, root, ports }
    }

    fn address(&self, port: &str) -> SocketAddr {
        let (_, socket) = self.ports.iter().find(|(name, _)| *name == port).expect(port);
        socket.local_addr().unwrap().as_socket().unwrap()
    }

    fn below_root(&self, manifest: &Manifest, original: &str) -> String {
        let mounts = items(&container(manifest)["volumeMounts"]).iter();
        mounts.fold(original.to_owned(), |moved, mount| {
            let directory = self.root.path().join(text(&mount["name"]));
            moved.replace(text(&mount["mountPath"]), directory.to_str().unwrap())
        })
    }

    fn command(&self, manifest: &Manifest, words: &[String]) -> Launch {
        let mut words = words.iter().map(|word| self.below_root(manifest, word));
        let program = Launch::tool(&words.next().unwrap());
        words.fold(program, Launch::arg)
    }

    fn passes(&self, manifest: &Manifest, probe: &str) -> bool {
        let request = &container(manifest)[probe]["httpGet"];
        assert_eq!(request["port"], "monitor", "{probe}");
        self.get(text(&request["path"])).is_some()
    }

    /// A page of the monitoring port, if its status is 200.
    fn get(&self, path: &str) -> Option<Value> {
        let mut client = Client::connect(&Address::Tcp(self.address("monitor")));
        let bytes = client.send(format!("GET {path} HTTP/1.0\r\n\r\n")).read_until_cut_off();
        let response = String::from_utf8(bytes).unwrap();
        let (_, body) = response.strip_prefix("HTTP/1.0 200")?.split_once("\r\n\r\n").unwrap();
        Some(serde_json::from_str(body).unwrap())
    }
}

fn set(manifest: &Manifest) -> &Value {
    &manifest.only("StatefulSet")["spec"]
}

/// A command, with the container's variables in their places.
fn words(manifest: &Manifest, command: &Value) -> Vec<String> {
    let variables = items(&container(manifest)["env"]).iter().filter_map(|variable| {
        Some((text(&variable["name"]).to_owned(), variable["value"].as_str()?.to_owned()))
    });
    let variables = variables.collect();
    items(command).iter().map(|word| expand(text(word), &variables)).collect()
}

fn container(manifest: &Manifest) -> &Value {
    &set(manifest)["template"]["spec"]["containers"][0]
}

fn replicas(manifest: &Manifest) -> usize {
    set(manifest)["replicas"].as_u64().unwrap().try_into().unwrap()
}

/// A node's port, as the namespace's DNS names it.
fn host(manifest: &Manifest, node: usize, port: &str) -> String {
    let number = &named(&container(manifest)["ports"], &json!(port))["containerPort"];
    let name = text(&manifest.only("StatefulSet")["metadata"]["name"]);
    format!("{name}-{node}.{}:{number}", text(&set(manifest)["serviceName"]))
}
