//! The data API, OTLP and SQS.

mod body;
mod client;
mod connection;
mod deliveries;
mod dispatch;
mod error;
mod events;
mod fields;
mod guard;
mod headers;
mod histogram;
mod http2;
mod intake;
mod overview;
mod payload;
mod policies;
mod queues;
mod request;
mod response;
mod routes;
mod searches;
mod serving;
mod socket;
mod sqs;
mod streams;
mod subscriptions;

use std::sync::Arc;

pub use client::Api;
use hyper::StatusCode;

use super::Server;
use super::connection::Accepted;
use crate::broker::Broker;
use crate::model::{FrontEnd, Refusal};
use crate::runtime::connections::ClientKind;

impl Server for Api {
    const FRONT_END: FrontEnd = FrontEnd::Http;
    const CLIENTS: ClientKind = ClientKind::Reconnecting;
    const EXTRA_SIZE: usize = client::HYPER_SIZE;

    fn start(self, client: Accepted, broker: Arc<Broker>) {
        connection::HttpConnection::start(self, client, broker);
    }

    fn refusal(&self, refusal: Refusal) -> Vec<u8> {
        let body = error::Error::from(refusal).to_json(StatusCode::SERVICE_UNAVAILABLE).to_string();
        let head = "HTTP/1.1 503 Service Unavailable\r\nRetry-After: 1\r\nConnection: close\r\nContent-Type: application/json";
        format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).into()
    }
}

/// The same server with the routes of OTLP alone.
#[derive(Clone)]
pub struct Otlp(pub Api);

impl Server for Otlp {
    const FRONT_END: FrontEnd = FrontEnd::Otlp;
    const CLIENTS: ClientKind = ClientKind::Reconnecting;
    const EXTRA_SIZE: usize = Api::EXTRA_SIZE;

    fn start(self, client: Accepted, broker: Arc<Broker>) {
        self.0.start(client, broker);
    }

    fn refusal(&self, refusal: Refusal) -> Vec<u8> {
        self.0.refusal(refusal)
    }
}
