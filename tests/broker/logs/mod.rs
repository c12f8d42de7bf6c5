//! Logs on their way in and out: shippers, OTLP and tails.

mod forward;
mod http2;
mod intake;
mod libraries;
mod otlp;
mod peers;
mod pipeline;
mod shippers;
mod tail;

use prost::Message;

use crate::support::otlp::Export;
use crate::support::{Destination, Site};

const PROTOBUF: &str = "Content-Type: application/x-protobuf";

#[track_caller]
fn send_export(site: &Site, export: &Export) {
    let answer = site.otlp().call("POST /v1/logs", &[PROTOBUF], export.encode_to_vec());
    assert_eq!((answer.status, answer.bytes.len()), (200, 0), "{answer:?}");
}
