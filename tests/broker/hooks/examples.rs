//! The scripts in `examples/hooks/`.

use std::fs;
use std::path::Path;

use super::scripted::Scripted;
use crate::support::wire::QueueProtocol::Lineup;

fn example(name: &str) -> Scripted {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("examples/hooks/{name}.luau"));
    Scripted::start(fs::read(path).unwrap())
}

#[test]
fn redact() {
    let broker = example("redact");
    let large = "a".repeat(1 << 20);
    let cases = [
        ("user=ann password=a1 token=b2&x=1", "user=ann password=[redacted] token=[redacted]&x=1"),
        (
            r#"{"secret": "a\"b\\", "x": {"secret":""}, "y": "z"}"#,
            r#"{"secret": "[redacted]", "x": {"secret":"[redacted]"}, "y": "z"}"#,
        ),
        (r#"{"api_key":"cut sho"#, r#"{"api_key":"[redacted]"#),
        (r#"login password="a b" ok"#, r#"login password="[redacted]" ok"#),
        ("aws_secret_access_key=a Token=b", "aws_secret_access_key=[redacted] Token=[redacted]"),
        (
            r#"app[12]: {"secret_key":["a"],"n":1.0}"#,
            r#"app[12]: {"n":1.0,"secret_key":"[redacted]"}"#,
        ),
        (r#"{"password":12,"x":NaN}"#, r#"{"password":"[redacted]","x":NaN}"#),
        (r#"{"msg":"GET \"/?token=a\" 200"}"#, r#"{"msg":"GET \"/?token=[redacted]\" 200"}"#),
        (r#"{"log":"{\"token\":\"a b\"}"}"#, r#"{"log":"{\"token\":\"[redacted]\"}"}"#),
        ("no secret here", "no secret here"),
        (&large, &large),
    ];
    Lineup.send(&broker, "logs", &cases.map(|(sent, _)| sent));
    broker.expect_queued("logs", &cases.map(|(_, kept)| kept));
}

#[test]
fn route_by_level() {
    let broker = example("route-by-level");
    let (error, info) = (r#"{"level":"ERROR"}"#, r#"{"level":"info"}"#);
    let others = ["not JSON", "7", "null", "{}", r#"{"level":"made up"}"#];
    Lineup.send(&broker, "logs", &[error, info]);
    Lineup.send(&broker, "logs", &others);
    Lineup.send(&broker, "jobs", &[error]);
    broker.expect_queued("logs/error", &[error]);
    broker.expect_queued("logs/info", &[info]);
    broker.expect_queued("logs/other", &others);
    broker.expect_queued("jobs", &[error]);
}

#[test]
fn sample() {
    let broker = example("sample");
    Lineup.send(&broker, "traces", &(0..25).map(|n| n.to_string()).collect::<Vec<_>>());
    Lineup.send(&broker, "jobs", &["a", "b"]);
    broker.expect_queued("traces", &["0", "10", "20"]);
    broker.expect_queued("jobs", &["a", "b"]);
    broker.await_dropped("hook", 22);
}

#[test]
fn keep_expired() {
    let broker = example("keep-expired");
    broker.post("queues/jobs/messages?ttl=1ms", "late");
    broker.expect_queued("expired", &["late"]);
}

#[test]
fn command() {
    let broker = example("command");
    let mut client = broker.lineup();
    let address = client.writer().local_addr().unwrap().as_socket().unwrap();
    client.send("whoami\r\n").expect(format!("+anonymous at {address}\r\n"));
    client.send("OTHER\r\n").expect("-INVALID_COMMAND\r\n");
}
