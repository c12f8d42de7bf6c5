//! The probes of a broker that is in trouble.

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

use crate::support::wire::lineup::push;
use crate::support::{Broker, Client, Launch, Transport, eventually};

/// Asks over a connection that is already open, and returns the status line and the body.
fn probe(ops: &mut Client, path: &str) -> (String, String) {
    ops.send(format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n"));
    let status = ops.read_line("\r\n");
    while !ops.read_line("\r\n").is_empty() {}
    (status, ops.read_line("\n"))
}

#[test]
fn health_fails_while_a_worker_does_not_answer() {
    let directory = tempfile::tempdir().unwrap();
    let script = directory.path().join("spin.luau");
    std::fs::write(&script, "function on_send() while true do string.rep('x', 1e6) end end")
        .unwrap();
    let broker = Launch::serve(Transport::Tcp).arg("--hooks").arg(script).start();
    let mut clients = [(); 10].map(|()| broker.lineup());
    clients.iter_mut().for_each(|client| client.ping());
    clients.iter_mut().for_each(|client| _ = client.send(push(1, "x").repeat(2)));

    eventually("health to fail", || {
        broker.get("/healthz").body == "a worker thread does not answer\n"
    });
    assert_eq!(broker.get("/readyz").status, 200);
    eventually("health to return", || broker.get("/healthz").status == 200);
}

#[test]
fn readiness_says_that_a_listener_has_no_descriptors_and_returns_with_them() {
    let broker = Broker::start("");
    let mut ops = broker.connect("ops");
    assert_eq!(probe(&mut ops, "/readyz").1, "ready");
    let pid = Pid::from_raw(broker.process.pid().try_into().unwrap());
    let maximum = getrlimit(Resource::Nofile).maximum;
    let allow = |current| prlimit(pid, Resource::Nofile, Rlimit { current, maximum }).unwrap();

    allow(Some(3));
    let mut client = broker.lineup();
    eventually("the broker to be unready", || {
        let (status, body) = probe(&mut ops, "/readyz");
        status.contains("503") && body.starts_with("the lineup listener cannot accept")
    });
    allow(maximum);
    client.ping();
    eventually("the broker to be ready", || probe(&mut ops, "/readyz").1 == "ready");
}
