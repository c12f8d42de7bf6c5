//! SQS beside hooks, routes, limits, web pages and restarts.

use rustix::process::Signal;
use serde_json::json;

use crate::support::files::Files;
use crate::support::wire::sqs::{each, entries, request};
use crate::support::{Broker, eventually};

#[test]
fn hooks_routes_and_metrics_know_it() {
    let files =
        Files::new("hooks = 'hooks.luau'\nroute = [{ from = 'queue:q', to = ['queue:copy'] }]");
    files.write(
        "hooks.luau",
        "function on_send(msg, conn)
           if msg.body == 'bad' then return false, 'not that' end
           msg.body = `{conn.protocol} {msg.headers.size}`
         end",
    );
    let broker = files.serve().start();
    let mut http = broker.http();
    let size = json!({ "size": { "DataType": "Number", "StringValue": "7" } });
    let batch = entries(
        ["bad", "good"].map(|body| json!({ "MessageBody": body, "MessageAttributes": size })),
    );
    let answer = http.sqs("SendMessageBatch", "q", batch).ok();
    assert!(answer["Failed"][0]["Message"].as_str().unwrap().contains("not that"), "{answer}");
    assert_eq!(answer["Successful"][0]["Id"], "1");
    for queue in ["q", "copy"] {
        let received = http.receive(queue, 0);
        assert_eq!(
            (each(&received, "Body"), &received[0]["MessageAttributes"]),
            (vec!["sqs 7"], &size)
        );
    }
    broker.await_metric("quintet_messages_received_total{protocol=\"sqs\"}", 1);
    broker.await_metric("quintet_messages_delivered_total{protocol=\"sqs\"}", 2);
}

#[test]
fn an_old_sdk_is_told_to_upgrade_and_a_web_page_is_refused() {
    let broker = Broker::start("");
    let form = ["Content-Type: application/x-www-form-urlencoded; charset=utf-8"];
    let answer = broker.http().call("POST /", &form, "Action=ListQueues&Version=2012-11-05");
    assert_eq!((answer.status, answer.header("content-type")), (400, Some("text/xml")));
    assert!(String::from_utf8(answer.bytes).unwrap().contains("Upgrade the SDK"));

    let fields = ["X-Amz-Target: AmazonSQS.ListQueues", "Origin: https://elsewhere.example"];
    broker.http().call("POST /", &fields, "{}").faults("AccessDenied", "origin");
}

#[test]
fn a_receive_gets_no_error_from_a_broker_that_is_full_or_stops() {
    let mut broker = Broker::start("--drain 1m");
    let mut http = broker.http();
    http.patch("q", json!({ "max_length": 1 })).ok();
    http.send_message("q", "a").ok();
    assert_eq!(http.send_message("q", "b").faults("RequestThrottled", "full").status, 429);
    let held = http.receive("q", 0);

    let mut waiting = broker.http();
    waiting.send(request("ReceiveMessage", "other", json!({ "WaitTimeSeconds": 20 })));
    broker.await_waiters("other", 1);
    broker.process.signal(Signal::TERM);
    eventually("the drain", || broker.get("/readyz").status == 503);
    assert_eq!(http.send_message("other", "c").faults("ServiceUnavailable", "").status, 503);
    http.delete_messages("q", &held).ok();
    assert_eq!(waiting.answer().ok(), json!({}));
    assert!(broker.process.wait().status.success());
}

#[test]
fn attributes_tags_and_deduplication_outlive_a_kill() {
    let files = Files::new("data_dir = 'data'");
    let message =
        json!({ "MessageBody": "x", "MessageGroupId": "g", "MessageDeduplicationId": "7" });
    let state = |broker: &Broker| {
        let mut http = broker.http();
        [
            http.sqs("SendMessage", "q.fifo", message.clone()).ok(),
            http.sqs("GetQueueAttributes", "q.fifo", json!({ "AttributeNames": ["All"] })).ok(),
            http.sqs("ListQueueTags", "q.fifo", json!({})).ok(),
        ]
    };
    let broker = files.serve().start();
    broker
        .http()
        .create_queue("q.fifo", json!({ "VisibilityTimeout": "1800", "Policy": "{}" }))
        .ok();
    broker.http().sqs("TagQueue", "q.fifo", json!({ "Tags": { "team": "shop" } })).ok();
    let before = state(&broker);
    assert_eq!(before[1]["Attributes"]["VisibilityTimeout"], "1800");
    broker.kill();
    assert_eq!(state(&files.serve().start()), before);
}
