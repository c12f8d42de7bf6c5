//! Several replicas that act as one broker.

use std::ops::Deref;

use super::{Broker, Launch, Nats, Site, Transport, wait_for};

/// As a [`Site`], it gives each new connection to the next replica, and sums their metrics.
pub struct Cluster {
    pub replicas: Vec<Broker>,
    pub nats: Nats,
    site: Site,
    transport: Transport,
    flags: String,
}

impl Cluster {
    /// Every listener on TCP, with these extra flags.
    #[track_caller]
    pub fn start(replicas: usize, nats_nodes: usize, flags: &str) -> Self {
        Self::on(Nats::start(nats_nodes), Transport::Tcp, replicas, flags)
    }

    #[track_caller]
    pub fn on(nats: Nats, transport: Transport, replicas: usize, flags: &str) -> Self {
        let (site, flags) = (Site::spanning([]), flags.to_owned());
        let mut cluster = Self { replicas: Vec::new(), nats, site, transport, flags };
        cluster.add(replicas);
        cluster
    }

    /// The command line of a replica. It reports only the queues that it owns now, for [`Self::owner`].
    pub fn launch(&self) -> Launch {
        let launch = Launch::serve(self.transport).env("QUINTET_METRIC_RETENTION", "0s");
        launch.args(&self.nats.flags()).args(&self.flags)
    }

    /// Starts more replicas, all at once, and waits until every replica sees all the others.
    #[track_caller]
    pub fn add(&mut self, replicas: usize) {
        let starting = Vec::from_iter((0..replicas).map(|_| self.launch().spawn()));
        self.replicas.extend(starting.into_iter().map(Broker::once_ready));
        self.span();
        for replica in &self.replicas {
            replica.await_metric("quintet_cluster_replicas", self.replicas.len() as u64);
        }
    }

    /// Takes a replica out of the site, still running. Those after it move down.
    pub fn remove(&mut self, index: usize) -> Broker {
        let replica = self.replicas.remove(index);
        self.span();
        replica
    }

    pub fn insert(&mut self, index: usize, replica: Broker) {
        self.replicas.insert(index, replica);
        self.span();
    }

    /// The index of the one replica that reports this queue.
    #[track_caller]
    pub fn owner(&self, queue: &str) -> usize {
        let series = format!("quintet_queue_depth{{queue=\"{queue}\"}}");
        wait_for(&format!("one owner of {queue}"), || {
            let reports = |index: &usize| self.replicas[*index].metrics().contains(&series);
            match Vec::from_iter((0..self.replicas.len()).filter(reports))[..] {
                [owner] => Some(owner),
                _ => None,
            }
        })
    }

    fn span(&mut self) {
        self.site = Site::spanning(self.replicas.iter().map(Deref::deref));
    }
}

impl Deref for Cluster {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.site
    }
}
