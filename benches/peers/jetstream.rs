//! A plain JetStream work queue: its nodes, its stream and its consumer.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use crate::server::{Broker, Server, free_address, retry};
use crate::wires::NATS_HELLO;

pub const COPIES: usize = 3;

/// Starts a cluster, and waits until it has a leader and every node has caught up with it.
pub fn nodes() -> Result<Vec<Server>> {
    let routes = (0..COPIES).map(|_| Ok(format!("nats://{}", free_address()?)));
    let routes = routes.collect::<Result<Vec<_>>>()?;
    let nodes = routes.iter().enumerate().map(|(index, own)| {
        Broker::Nats.start_with(&format!(
            "-c node.conf -n {index} --cluster_name bench --cluster {own} --routes {}",
            routes.join(",")
        ))
    });
    let nodes = nodes.collect::<Result<Vec<_>>>()?;
    nodes.iter().try_for_each(|node| retry(|| ask(node.address, "INFO", Value::Null).map(drop)))?;
    Ok(nodes)
}

/// Creates the stream and its consumer, and returns the index of the node that leads both.
pub fn create(nodes: &[Server]) -> Result<usize> {
    let node = nodes[0].address;
    let stream = json!({
        "name": "q", "retention": "workqueue", "storage": "file", "num_replicas": COPIES,
    });
    // The default limit on pending acks would hold deliveries back.
    let consumer = json!({
        "stream_name": "q",
        "config": { "durable_name": "c", "ack_policy": "explicit", "max_ack_pending": -1 },
    });
    retry(|| ask(node, "STREAM.CREATE.q", stream.clone()))?;
    retry(|| ask(node, "CONSUMER.CREATE.q.c", consumer.clone()))?;
    retry(|| {
        let wanted = leader(&ask(node, "STREAM.INFO.q", Value::Null)?)?;
        // A consumer that is led from elsewhere would add a hop to every pull.
        if leader(&ask(node, "CONSUMER.INFO.q.c", Value::Null)?)? != wanted {
            let placement = json!({ "placement": { "preferred": wanted.to_string() } });
            ask(node, "CONSUMER.LEADER.STEPDOWN.q.c", placement)?;
        }
        check_leader(node, wanted).map(|()| wanted)
    })
}

/// Fails unless the node with this index leads both the stream and the consumer.
pub fn check_leader(node: SocketAddr, index: usize) -> Result<()> {
    for subject in ["STREAM.INFO.q", "CONSUMER.INFO.q.c"] {
        let leader = leader(&ask(node, subject, Value::Null)?)?;
        ensure!(leader == index, "{subject} names node {leader} as leader, not {index}");
    }
    Ok(())
}

/// Waits until every ack has removed its message.
pub fn await_acks(node: SocketAddr) -> Result<()> {
    retry(|| {
        let left = &ask(node, "STREAM.INFO.q", Value::Null)?["state"]["messages"];
        ensure!(left == 0, "{left} messages are left in the stream");
        Ok(())
    })
}

fn leader(info: &Value) -> Result<usize> {
    Ok(info["cluster"]["leader"].as_str().context("no leader")?.parse()?)
}

/// Makes one request of JetStream's API.
pub fn ask(node: SocketAddr, subject: &str, request: Value) -> Result<Value> {
    let mut socket = TcpStream::connect(node)?;
    // A request that comes during an election gets no answer.
    socket.set_read_timeout(Some(Duration::from_secs(2)))?;
    let inbox = format!("answer.{}", socket.local_addr()?.port());
    let body = if request.is_null() { String::new() } else { request.to_string() };
    let publish = format!("PUB $JS.API.{subject} {inbox} {}\r\n{body}\r\n", body.len());
    socket.write_all(format!("{NATS_HELLO}SUB {inbox} 1\r\n{publish}").as_bytes())?;
    for line in BufReader::new(socket).lines() {
        let line = line.with_context(|| format!("no answer to {subject}"))?;
        if line.starts_with('{') {
            let answer: Value = serde_json::from_str(&line)?;
            ensure!(answer["error"].is_null(), "{subject}: {}", answer["error"]);
            return Ok(answer);
        }
    }
    bail!("closed before the answer to {subject}")
}
