//! Clients that misbehave. Whatever they do, the broker stays within its memory, does not spin, and
//! serves the others.
//!
//! The slow cases run at a reduced size unless `QUINTET_TEST_FULL` is set. The full size needs a release
//! build in `QUINTET_TEST_BINARY`, since a debug one fills 32 MiB by itself. `--nocapture` shows the peaks.

mod batches;
mod crowd;
mod deaf;
mod endless;
mod hoarding;
mod http2;
mod stalling;
mod tls;
mod trial;

use crowd::Crowd;
use trial::Trial;

const MIB: usize = 1 << 20;

/// The header that gives an HTTP request every right.
const GOD: &str = "Authorization: Bearer open sesame";

fn size<T>(reduced: T, full: T) -> T {
    if std::env::var_os("QUINTET_TEST_FULL").is_some() { full } else { reduced }
}

/// For each listener whose requests declare a length, what comes before a body of `length` bytes.
fn declarations(length: u64) -> [(&'static str, String); 8] {
    let post = "POST /v1/queues/q/messages HTTP/1.1\r\nHost: localhost";
    let export =
        "POST /v1/logs HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/x-protobuf";
    [
        ("tinymq", format!("PUT 1.0 L1 {length} q\r\n")),
        ("lineup", format!("PUSH 1 {length}\r\n")),
        ("msglite", format!("> {length} 60 q\r\n")),
        ("syslog", format!("{length} <")),
        ("redis", format!("*3\r\n$5\r\nRPUSH\r\n$1\r\nq\r\n${length}\r\n")),
        ("otlp", format!("{export}\r\nContent-Length: {length}\r\n\r\n")),
        ("http", format!("{post}\r\nContent-Length: {length}\r\n\r\n")),
        ("http", format!("{post}\r\nTransfer-Encoding: chunked\r\n\r\n{length:x}\r\n")),
    ]
}
