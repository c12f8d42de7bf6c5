//! Who a request is from. curl signs them.

use serde_json::Value;

use super::aws;
use crate::support::files::start;
use crate::support::{Broker, LIBFAKETIME, Site};

const USERS: &str = "user = [
    { name = 'sender', token = 'one', send = ['queue:q'] },
    { name = 'admin', token = 'two', admin = ['queue:q'], receive = ['queue:q'] },
]";

const SEND: &str = r#"{"QueueUrl":"q","MessageBody":"x"}"#;

/// The command that signs and makes a call. `login` is the key's id and its secret.
fn curl(login: &str, operation: &str, body: &str) -> String {
    format!(
        "curl --silent --aws-sigv4 aws:amz:eu-west-1:sqs --user '{login}' --data '{body}' \
         --header 'Content-Type: application/x-amz-json-1.0' \
         --header 'X-Amz-Target: AmazonSQS.{operation}' $QUINTET_URL/"
    )
}

/// The code of the error, or else "ok".
#[track_caller]
fn outcome(site: &Site, script: &str) -> String {
    let answer: Value = aws(site, script).run().stdout.parse().unwrap();
    answer["__type"].as_str().map_or("ok", |code| code.split_once('#').unwrap().1).to_owned()
}

#[test]
#[ignore = "needs curl and faketime"]
fn the_secret_is_the_user_s_token_and_the_time_must_be_near() {
    let broker = start(USERS);
    for (clock, login, expected) in [
        ("+0", "sender:one", "ok"),
        ("-14m", "sender:one", "ok"),
        ("+14m", "sender:one", "ok"),
        ("-16m", "sender:one", "RequestExpired"),
        ("+16m", "sender:one", "RequestExpired"),
        ("+0", "sender:two", "SignatureDoesNotMatch"),
        ("+0", "nobody:one", "InvalidClientTokenId"),
        ("+0", "admin:two", "AccessDenied"),
    ] {
        let send = curl(login, "SendMessage", SEND);
        let script = format!("LD_PRELOAD='{LIBFAKETIME}' FAKETIME={clock} {send}");
        assert_eq!(outcome(&broker, &script), expected, "{login} at {clock}");
    }
    let senders =
        broker.http().peek("q").into_iter().map(|it| it.headers["quintet.source.user"].clone());
    assert_eq!(Vec::from_iter(senders), ["sender"; 3]);
    assert_eq!(broker.metric("quintet_failed_logins_total"), 4);
}

#[test]
#[ignore = "needs curl"]
fn a_signature_covers_the_body_and_the_operation() {
    let broker = start(USERS);
    let body = r#"{"QueueUrl":"q"}"#;
    let trace =
        aws(&broker, &(curl("admin:two", "ReceiveMessage", body) + " --verbose")).run().stderr;
    let signed = trace.lines().filter_map(|line| line.strip_prefix("> ")).skip(1);
    let signed = Vec::from_iter(
        signed.filter(|line| line.contains(':') && !line.starts_with("Content-Length")),
    );
    let mut http = broker.http();
    http.call("POST /", &signed, body).ok();
    http.call("POST /", &signed, r#"{"QueueUrl":"r"}"#).faults("SignatureDoesNotMatch", "token");
    let purge =
        Vec::from_iter(signed.iter().map(|line| line.replace("ReceiveMessage", "PurgeQueue")));
    http.call("POST /", &Vec::from_iter(purge.iter().map(String::as_str)), body)
        .faults("SignatureDoesNotMatch", "token");
}

#[test]
#[ignore = "needs curl"]
fn only_a_call_that_changes_a_policy_needs_admin() {
    let broker = start(USERS);
    let create = |seconds| {
        format!(r#"{{"QueueName":"q","Attributes":{{"VisibilityTimeout":"{seconds}"}}}}"#)
    };
    for (login, operation, body, expected) in [
        ("sender:one", "CreateQueue", &*create(7), "AccessDenied"),
        ("admin:two", "CreateQueue", &create(7), "ok"),
        ("sender:one", "CreateQueue", &create(7), "ok"),
        ("sender:one", "GetQueueUrl", r#"{"QueueName":"q"}"#, "ok"),
        ("sender:one", "GetQueueUrl", r#"{"QueueName":"other"}"#, "AccessDenied"),
        ("sender:one", "TagQueue", r#"{"QueueUrl":"q","Tags":{"a":"b"}}"#, "AccessDenied"),
        (
            "sender:one",
            "SetQueueAttributes",
            r#"{"QueueUrl":"q","Attributes":{"DelaySeconds":"9"}}"#,
            "AccessDenied",
        ),
        ("sender:one", "ReceiveMessage", r#"{"QueueUrl":"q"}"#, "AccessDenied"),
        ("sender:one", "PurgeQueue", r#"{"QueueUrl":"q"}"#, "AccessDenied"),
        ("sender:one", "DeleteQueue", r#"{"QueueUrl":"q"}"#, "AccessDenied"),
    ] {
        assert_eq!(
            outcome(&broker, &curl(login, operation, body)),
            expected,
            "{operation} by {login}"
        );
    }
}

#[test]
#[ignore = "needs curl"]
fn a_broker_without_logins_takes_any_credentials() {
    let broker = Broker::start("");
    assert_eq!(outcome(&broker, &curl("made:up", "SendMessage", SEND)), "ok");
    assert_eq!(broker.http().drain("q"), ["x"]);
}
