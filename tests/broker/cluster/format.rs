//! The format version on what the broker keeps in NATS.

use serde_json::Value;

use super::{JOURNAL, start, stop};
use crate::support::{Address, Client, Nats};

/// Changes a stream's stamp through JetStream's API.
fn stamp(nats: &Nats, stream: &str, format: &str) {
    let mut config = nats.stream(stream).0["config"].take();
    config["metadata"]["quintet.format"] = format.into();
    let config = config.to_string();
    let mut client = Client::connect(&Address::Tcp(nats.address(0)));
    client.expect("INFO ").read_line("\r\n");
    client.send("CONNECT {\"verbose\":false}\r\nSUB reply 1\r\n");
    client.send(format!("PUB $JS.API.STREAM.UPDATE.{stream} reply {}\r\n", config.len()));
    client.send(config + "\r\n").expect("MSG reply ").read_line("\r\n");
    let reply: Value = serde_json::from_str(&client.read_line("\r\n")).unwrap();
    assert_eq!(reply["config"]["metadata"]["quintet.format"], format, "{reply}");
}

#[test]
#[ignore = "needs nats-server"]
fn a_newer_format_is_refused_and_left_alone() {
    let mut cluster = start(1, "");
    cluster.http().put("q", "kept");
    stop(cluster.remove(0));
    for stream in [JOURNAL, "quintet_access"] {
        let format =
            || cluster.nats.stream(stream).0["config"]["metadata"]["quintet.format"].take();
        assert_eq!(format(), "1");
        stamp(&cluster.nats, stream, "2");
        cluster.launch().args("--log-level error").run().expect_complaint("format");
        assert_eq!(format(), "2");
        stamp(&cluster.nats, stream, "1");
    }
    cluster.add(1);
    assert_eq!(cluster.http().drain("q"), ["kept"]);
}
