//! Real NATS servers with JetStream, on loopback.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use rustix::process::Signal;
use serde_json::Value;
use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

use super::{Address, Client, Flow, Launch, Process, Proxy, eventually, patiently};

/// Between two nodes: NATS's default pool of three, and one for the system account.
const ROUTES_PER_PEER: usize = 4;

/// One server, or several that form a cluster. They are killed when dropped.
pub struct Nats {
    nodes: Vec<Node>,
    /// If there are any, each node dials each other through one: from, to, and the proxy.
    proxies: Vec<(usize, usize, Proxy)>,
    /// What nodes behind proxies give as their address, so that gossip opens no direct route.
    nowhere: Port,
    directory: TempDir,
}

struct Node {
    process: Option<Process>,
    clients: Port,
    routes: Port,
    monitor: Port,
}

/// Bound and not listening, so the server can use the port, and no other test is given it while
/// the server is down.
struct Port(Socket);

impl Port {
    fn reserve() -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).unwrap();
        socket.set_reuse_address(true).unwrap();
        Self(socket)
    }

    fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap().as_socket().unwrap()
    }
}

impl Nats {
    #[track_caller]
    pub fn start(nodes: usize) -> Self {
        Self::start_with(nodes, "")
    }

    /// With these extra lines in each server's configuration.
    #[track_caller]
    pub fn start_with(nodes: usize, config: &str) -> Self {
        Self::launch(nodes, "64GB", config, false)
    }

    /// One node, with a store of this size.
    #[track_caller]
    pub fn with_store(store: &str) -> Self {
        Self::launch(1, store, "", false)
    }

    /// Three nodes, with a proxy on each route, and a store of this size.
    #[track_caller]
    pub fn behind_proxies(store: &str) -> Self {
        Self::launch(3, store, "lame_duck_grace_period: 2s\nlame_duck_duration: 30s", true)
    }

    #[track_caller]
    fn launch(count: usize, store: &str, config: &str, has_proxies: bool) -> Self {
        let node = |_| Node {
            process: None,
            clients: Port::reserve(),
            routes: Port::reserve(),
            monitor: Port::reserve(),
        };
        let nodes = Vec::from_iter((0..count).map(node));
        let pairs = (0..count).flat_map(|from| (0..count).map(move |to| (from, to)));
        let proxies = pairs
            .filter(|(from, to)| has_proxies && from != to)
            .map(|(from, to)| (from, to, Proxy::to(nodes[to].routes.address())))
            .collect();
        let mut nats =
            Self { nodes, proxies, nowhere: Port::reserve(), directory: TempDir::new().unwrap() };
        for index in 0..count {
            fs::write(nats.config_path(index), nats.config(index, store) + config).unwrap();
        }
        nats.restart();
        nats
    }

    /// Sets the route between two nodes that are behind proxies.
    pub fn set_route(&self, a: usize, b: usize, flow: Flow) {
        let between =
            self.proxies.iter().filter(|(from, to, _)| [(a, b), (b, a)].contains(&(*from, *to)));
        between.for_each(|(.., proxy)| proxy.set(flow));
    }

    fn config_path(&self, index: usize) -> PathBuf {
        self.directory.path().join(format!("{index}.conf"))
    }

    /// Where a node keeps its streams.
    pub fn store(&self, node: usize) -> PathBuf {
        self.directory.path().join(node.to_string())
    }

    fn config(&self, index: usize, size: &str) -> String {
        let (node, store) = (&self.nodes[index], self.store(index));
        let mut config = format!(
            "server_name: n{index}\nlisten: \"{}\"\nhttp: \"{}\"\n\
             jetstream {{ store_dir: {store:?}, sync_interval: always, max_file_store: {size} }}\n",
            node.clients.address(),
            node.monitor.address(),
        );
        if self.nodes.len() > 1 {
            let mut routes = Vec::from_iter(self.nodes.iter().map(|node| node.routes.address()));
            let mut hidden = String::new();
            for (_, to, proxy) in self.proxies.iter().filter(|(from, ..)| *from == index) {
                routes[*to] = proxy.address;
                hidden = format!("no_advertise: true, advertise: \"{}\"", self.nowhere.address());
            }
            config += &format!(
                "cluster {{ name: test, listen: \"{}\", routes: {:?}\n{hidden} }}\n",
                node.routes.address(),
                Vec::from_iter(routes.iter().map(|address| format!("nats://{address}"))),
            );
        }
        config
    }

    /// Where a node takes clients.
    pub fn address(&self, node: usize) -> SocketAddr {
        self.nodes[node].clients.address()
    }

    /// The flags that make a broker use these servers, with a copy on each.
    pub fn flags(&self) -> String {
        let urls = (0..self.nodes.len()).map(|node| format!("nats://{}", self.address(node)));
        let urls = Vec::from_iter(urls).join(",");
        format!("--cluster {urls} --cluster-replicas {}", self.nodes.len())
    }

    #[track_caller]
    pub fn kill(&mut self, node: usize) {
        self.stop_with(node, Signal::KILL);
    }

    /// SIGUSR2 is lame duck mode.
    #[track_caller]
    pub fn stop_with(&mut self, node: usize, signal: Signal) {
        self.process(node).signal(signal);
        patiently("a NATS node to exit", || self.process(node).has_exited());
        self.nodes[node].process = None;
    }

    #[track_caller]
    pub fn process(&mut self, node: usize) -> &mut Process {
        self.nodes[node].process.as_mut().expect("a running node")
    }

    /// A request to JetStream's API, such as `STREAM.INFO.name`.
    #[track_caller]
    pub fn request(&self, node: usize, api: &str, body: &str) -> Value {
        let mut client = self.subscribe(node, "reply");
        client.send(format!("PUB $JS.API.{api} reply {}\r\n{body}\r\n", body.len()));
        client.expect("MSG reply ").read_line("\r\n");
        serde_json::from_str(&client.read_line("\r\n")).unwrap()
    }

    #[track_caller]
    pub fn subscribe(&self, node: usize, subject: &str) -> Client {
        let mut client = Client::connect(&Address::Tcp(self.address(node)));
        client.expect("INFO ").read_line("\r\n");
        client
            .send(format!("CONNECT {{\"verbose\":false}}\r\nSUB {subject} 1\r\nPING\r\n"))
            .expect("PONG\r\n");
        client
    }

    /// Starts every node that is down, on its old ports and files, and waits until all serve.
    #[track_caller]
    pub fn restart(&mut self) {
        for index in 0..self.nodes.len() {
            let launch = Launch::tool("nats-server").arg("--config").arg(self.config_path(index));
            self.nodes[index].process.get_or_insert_with(|| launch.spawn());
        }
        for node in &mut self.nodes {
            let process = node.process.as_mut().unwrap();
            eventually("NATS to start", || {
                assert!(!process.has_exited(), "NATS exited at start");
                process.log().contains("Server is ready")
            });
        }
        if self.nodes.len() > 1 {
            patiently("the NATS nodes to find each other", || {
                self.has_formed() && self.has_every_route()
            });
        }
    }

    /// Two nodes that dial each other at once may both hang up, and try again a second later. Until
    /// then their clients are cut off from each other, although a leader has been elected.
    fn has_every_route(&self) -> bool {
        let routes = ROUTES_PER_PEER * (self.nodes.len() - 1);
        (0..self.nodes.len()).all(|node| self.monitor(node, "/routez")["num_routes"] == routes)
    }

    /// Only the leader lists its followers, and it places no stream on one that it has not heard.
    fn has_formed(&self) -> bool {
        (0..self.nodes.len()).any(|node| {
            let report = self.monitor(node, "/jsz");
            report["meta_cluster"]["replicas"].as_array().is_some_and(|followers| {
                let current = followers.iter().filter(|follower| follower["current"] == true);
                current.count() == self.nodes.len() - 1
            })
        })
    }

    /// A page of a node's monitoring port, such as `/connz`.
    #[track_caller]
    pub fn monitor(&self, node: usize, path: &str) -> Value {
        let mut client = Client::connect(&Address::Tcp(self.nodes[node].monitor.address()));
        let bytes = client.send(format!("GET {path} HTTP/1.0\r\n\r\n")).read_until_cut_off();
        let text = String::from_utf8(bytes).unwrap();
        serde_json::from_str(text.split_once("\r\n\r\n").expect("an HTTP response").1).unwrap()
    }

    /// A stream's `config` and `state`, and the node that leads it.
    #[track_caller]
    pub fn stream(&self, name: &str) -> (Value, usize) {
        let as_leader = |node: usize| {
            self.nodes[node].process.as_ref()?;
            let report = self.monitor(node, "/jsz?streams=true&config=true");
            let accounts = report["account_details"].as_array()?.iter();
            let mut streams =
                accounts.filter_map(|account| account["stream_detail"].as_array()).flatten();
            let stream = streams.find(|stream| stream["name"] == name)?;
            let leads = self.nodes.len() == 1 || stream["cluster"]["leader"] == format!("n{node}");
            leads.then(|| (stream.clone(), node))
        };
        let mut found = None;
        patiently(&format!("a leader of {name}"), || {
            found = (0..self.nodes.len()).find_map(as_leader);
            found.is_some()
        });
        found.unwrap()
    }
}
