//! moto's server, which stands in for Amazon's services.

use std::net::SocketAddr;

use super::{Launch, Process, patiently};

pub fn start() -> (Process, SocketAddr) {
    let server = Launch::tool("moto_server").args("--host 127.0.0.1 --port 0").spawn();
    let listens_on =
        || server.log().split_once("Running on http://")?.1.split_once('\n')?.0.parse().ok();
    patiently("moto's server", || listens_on().is_some());
    let address = listens_on().unwrap();
    (server, address)
}
