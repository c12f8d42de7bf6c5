//! Real logging libraries that speak Loki's API or Fluent Forward.

use crate::support::wire::http::Taken;
use crate::support::{Broker, Launch};

/// Each script logs the lines `record 0` to `record 49` as the app `shop`.
fn logged_by(program: &str, library: &str, listener: &str) -> Vec<Taken> {
    let broker = Broker::start("");
    let script = if program == "node" { "logging-libraries.js" } else { "logging_libraries.py" };
    let script = format!("{}/tests/clients/{script}", env!("CARGO_MANIFEST_DIR"));
    let port = broker.address(listener).tcp().port();
    let launch = Launch::tool(program).arg(script).args(&format!("{library} {port}"));
    let exit = launch.env("no_proxy", "*").run();
    assert!(exit.status.success() && exit.stderr.is_empty(), "{exit:?}");
    broker.await_depth("logs", 50);
    let taken = broker.http().take("logs", "max=100");
    for message in &taken {
        assert!(String::from_utf8_lossy(&message.body).contains("record "), "{message:?}");
        assert!(
            humantime::parse_rfc3339(&message.headers["timestamp"])
                .unwrap()
                .elapsed()
                .unwrap()
                .as_secs()
                < 600
        );
    }
    taken
}

#[test]
#[ignore = "needs python-logging-loki and the Node clients"]
fn loki_libraries() {
    for (program, library) in
        [("python", "loki"), ("node", "winston"), ("node", "winston-json"), ("node", "pino")]
    {
        let taken = logged_by(program, library, "http");
        assert!(taken.iter().all(|message| message.headers["app"] == "shop"), "{library}");
    }
}

#[test]
#[ignore = "needs fluent-logger"]
fn fluent_logger() {
    let taken = logged_by("python", "fluent", "forward");
    assert_eq!(taken[49].body, br#"{"message":"record 49","order":49}"#);
    assert_eq!(taken[49].headers["tag"], "shop.checkout");
}
