//! The data API.

mod connection;
mod error;
mod events;
mod guard;
mod intake;
mod queues;
mod routes;
mod sends;
mod wire;

use std::sync::Arc;

use crate::actors::{Client, Core};
use crate::model::{FrontEnd, Refusal};
use crate::net::Server;

/// What one listener's requests are held to.
#[derive(Clone)]
pub struct Api {
    allowed_origins: Arc<[String]>,
    on_loopback: bool,
}

impl Api {
    pub fn new(allowed_origins: &[String], on_loopback: bool) -> Self {
        Self { allowed_origins: allowed_origins.into(), on_loopback }
    }
}

impl Server for Api {
    const FRONT_END: FrontEnd = FrontEnd::Http;
    const EXTRA_WEIGHT: usize = connection::HYPER_WEIGHT;

    fn start(self, client: Client, core: Arc<Core>) {
        connection::HttpConnection::start(self, client, core);
    }

    fn refusal(&self, refusal: Refusal) -> Vec<u8> {
        let body = serde_json::json!({ "error": refusal.to_string() }).to_string();
        let head = "HTTP/1.1 503 Service Unavailable\r\nRetry-After: 1\r\nConnection: close\r\nContent-Type: application/json";
        format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).into()
    }
}
