//! Quintet's replicas on a NATS cluster, and which of them owns the queue.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::engine::{Engine, Greeting};
use crate::server::{Broker, Server, free_address, retry};

const REPLICAS: usize = 3;

/// Starts the replicas and has the first one own the queue. Also returns their `ops` addresses.
pub fn start(nodes: &[Server]) -> Result<(Vec<Server>, Vec<SocketAddr>)> {
    let urls: Vec<_> = nodes.iter().map(|node| format!("nats://{}", node.address)).collect();
    let (mut replicas, mut probes) = (Vec::new(), Vec::new());
    for _ in 0..REPLICAS {
        let ops = free_address()?;
        let flags = format!("--listen ops={ops} --cluster {}", urls.join(","));
        replicas.push(Broker::Quintet("lineup").start_with(&flags)?);
        retry(|| get(ops, "/readyz"))?;
        probes.push(ops);
    }
    let everyone = format!("\nquintet_cluster_replicas {REPLICAS}\n");
    for &ops in &probes {
        retry(|| get(ops, "/metrics")?.find(&everyone).context("a replica is missing"))?;
    }
    let first_use = Greeting(b"PUSH 1 1\r\nx\r\nPOP\r\n".into(), b"+OK\r\n$1\r\nx\r\n");
    Engine::connect(replicas[0].address, [first_use])?;
    Ok((replicas, probes))
}

/// Fails unless the first replica, and no other, reports the queue.
pub fn check_owner(probes: &[SocketAddr]) -> Result<()> {
    for (index, &ops) in probes.iter().enumerate() {
        let owns = get(ops, "/metrics")?.contains("\nquintet_queue_depth{queue=\"default\"}");
        ensure!(owns == (index == 0), "the queue has left its first owner");
    }
    Ok(())
}

fn get(ops: SocketAddr, path: &str) -> Result<String> {
    let mut socket = TcpStream::connect(ops)?;
    socket.set_read_timeout(Some(Duration::from_secs(5)))?;
    socket.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
    let mut page = String::new();
    socket.read_to_string(&mut page)?;
    ensure!(page.split(' ').nth(1) == Some("200"), "{path} answers {page}");
    Ok(page)
}
