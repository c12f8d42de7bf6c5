//! Three NATS nodes and three replicas, with a proxy on every link.

use std::ops::{Deref, DerefMut};

use super::JOURNAL;
use crate::support::{Broker, Cluster, Flow, Launch, Nats, Proxy, Site, Transport, patiently};

pub const NODES: [usize; 3] = [0, 1, 2];

pub struct Rig {
    cluster: Cluster,
    /// From each seat to each node.
    pub links: [[Proxy; 3]; 3],
    flags: String,
}

impl Rig {
    /// Each replica starts on the node with its own number.
    #[track_caller]
    pub fn start(flags: &str) -> Self {
        Self::with_store("64GB", flags)
    }

    #[track_caller]
    pub fn with_store(size: &str, flags: &str) -> Self {
        let nats = Nats::behind_proxies(size);
        let links = NODES.map(|_| NODES.map(|node| Proxy::to(nats.address(node))));
        let cluster = Cluster::on(nats, Transport::Unix, 0, "");
        let mut rig = Self { cluster, links, flags: flags.to_owned() };
        for seat in NODES {
            rig.confine(seat, seat);
            rig.start_replica(seat);
            rig.set_links(seat, Flow::Open);
        }
        rig.await_health();
        rig
    }

    /// The replicas in the seats before it must be running.
    #[track_caller]
    pub fn start_replica(&mut self, seat: usize) {
        let urls = self.links[seat].each_ref().map(|link| format!("nats://{}", link.address));
        let launch = Launch::serve(Transport::Unix).arg("--cluster").arg(urls.join(","));
        let mut process = launch.args(&self.flags).spawn();
        patiently("a replica to join", || {
            process.has_exited() || Site::from_log(&process.log()).is_some()
        });
        self.cluster.insert(seat, Broker::once_ready(process));
    }

    pub fn set_links(&self, seat: usize, flow: Flow) {
        self.links[seat].iter().for_each(|link| link.set(flow));
    }

    /// Leaves a replica only this node.
    pub fn confine(&self, seat: usize, node: usize) {
        for other in NODES {
            self.links[seat][other].set(if other == node { Flow::Open } else { Flow::Cut });
        }
    }

    /// The same, and waits until it is there.
    #[track_caller]
    pub fn put_on(&self, seat: usize, node: usize) {
        self.confine(seat, node);
        patiently("the replica to connect", || self.links[seat][node].is_in_use());
        self.await_health();
    }

    /// Sets the routes between a node and the others.
    pub fn set_routes(&self, node: usize, flow: Flow) {
        NODES.into_iter().for_each(|other| self.nats.set_route(node, other, flow));
    }

    pub fn open_all(&self) {
        for index in NODES {
            self.set_links(index, Flow::Open);
            self.set_routes(index, Flow::Open);
        }
    }

    pub fn is_ready(&self, seat: usize) -> bool {
        self.replicas[seat].get("/readyz").status == 200
    }

    /// Waits until all replicas are ready, and see each other and nobody else.
    #[track_caller]
    pub fn await_health(&self) {
        let count = self.replicas.len();
        patiently("the replicas to be one broker", || {
            (0..count).all(|seat| {
                self.is_ready(seat)
                    && self.replicas[seat].metric("quintet_cluster_replicas") == count as u64
            })
        });
    }

    /// Makes one node the leader of both streams.
    #[track_caller]
    pub fn lead_from(&self, node: usize) {
        let wish = format!(r#"{{"placement":{{"preferred":"n{node}"}}}}"#);
        for stream in [JOURNAL, "quintet_access"] {
            patiently("the node to lead", || {
                let leader = self.nats.stream(stream).1;
                if leader != node {
                    self.nats.request(leader, &format!("STREAM.LEADER.STEPDOWN.{stream}"), &wish);
                }
                leader == node
            });
        }
    }
}

impl Deref for Rig {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.cluster
    }
}

impl DerefMut for Rig {
    fn deref_mut(&mut self) -> &mut Cluster {
        &mut self.cluster
    }
}
