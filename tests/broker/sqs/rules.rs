//! SQS beside hooks, routes, limits, web pages and restarts.

use rustix::process::Signal;
use serde_json::json;

use crate::support::files::{Files, reload, start};
use crate::support::wire::sqs::{arn, each, entries, request};
use crate::support::{Broker, eventually};

#[test]
fn a_call_may_go_to_its_queue_s_url_with_any_account() {
    let broker = start("");
    for path in ["/123456789012/q", "/queue/q"] {
        let call = request("SendMessage", "q", json!({ "MessageBody": path }));
        let mut http = broker.http();
        http.send([b"POST ", path.as_bytes(), &call["POST /".len()..]].concat());
        http.answer().ok();
        assert_eq!(http.drain("q"), [path]);
    }
}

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

#[test]
fn a_dead_letter_leaves_the_retention_of_its_queue_behind() {
    let broker = start(
        "queue = [{ match = 'q', max_attempts = 1, dead_letter = 'dead' }, { match = 'dead', ttl = '2s' }]",
    );
    let mut http = broker.http();
    http.put("q", "goes home\nstays");
    for message in http.receive("q", 0) {
        http.change_visibility("q", &message, 0).ok();
    }
    broker.await_depth("dead", 2);
    assert_eq!(http.post("/v1/queues/dead/move?max=1", "").ok()["moved"], 1);
    broker.await_dropped("expired", 1);
    assert_eq!(http.drain("q"), ["goes home"]);
    http.patch("q", json!({ "dead_letter": "quintet.reply.x" })).fails(400, "reply address");
}

#[test]
fn a_refused_entry_is_not_overtaken_by_its_group() {
    let broker = start("queue = [{ match = 'q.fifo', max_bytes = 10 }]");
    let entry = |(body, group)| json!({ "MessageBody": body, "MessageGroupId": group, "MessageDeduplicationId": body });
    let batch = entries([("aaaaaa", "g"), ("bbbbbb", "g"), ("c", "g"), ("d", "other")].map(entry));
    let answer = broker.http().sqs("SendMessageBatch", "q.fifo", batch).ok();
    assert_eq!(each(answer["Failed"].as_array().unwrap(), "Code"), ["RequestThrottled"; 2]);
    assert_eq!(broker.http().drain("q.fifo"), ["aaaaaa", "d"]);
}

#[test]
fn a_move_task_needs_its_rights_until_it_ends() {
    let user = |rights: &str| {
        format!("queue = [{{ match = 'named' }}]\nuser = [{{ name = 'anonymous', {rights} }}]")
    };
    let files = Files::new(user("send = ['queue:*'], receive = ['queue:*']"));
    let mut broker = files.serve().start();
    let start_from = |queue| {
        broker.http().put(queue, &"x\n".repeat(1000));
        let task = json!({ "SourceArn": arn(queue), "DestinationArn": arn("to"), "MaxNumberOfMessagesPerSecond": 1 });
        broker.http().sqs("StartMessageMoveTask", queue, task)
    };
    start_from("unnamed").faults("AccessDenied", "admin");
    start_from("named").ok();
    files.write("quintet.toml", user("send = ['queue:*'], admin = ['queue:*']"));
    reload(&mut broker);
    eventually("the task to fail", || {
        broker.http().patch("named", json!({})).ok().to_string().contains("permission denied")
    });
}

#[test]
fn bytes_can_be_sent_as_they_were_received_and_small_things_cannot_swell() {
    let broker = Broker::start("--max-memory 64MiB");
    let mut http = broker.http();
    http.post("/v1/queues/q/messages", b"\xff\x00").ok();
    let received = &http.receive("q", 0)[0];
    let again = json!({ "MessageBody": received["Body"], "MessageAttributes": received["MessageAttributes"] });
    http.sqs("SendMessage", "q", again).ok();
    assert_eq!(http.drain("q"), [r"\xff\x00"]);

    let before = broker.process.peak_memory();
    let many = |item: &str| vec![item; (12 << 20) / item.len()].join(",");
    for (operation, fields, code) in [
        ("UntagQueue", format!(r#""TagKeys":[{}]"#, many(r#""a""#)), "InvalidParameterValue"),
        (
            "SendMessageBatch",
            format!(r#""Entries":[{}]"#, many(r#"{"Id":"a","MessageBody":""}"#)),
            "TooManyEntriesInBatchRequest",
        ),
    ] {
        let target = format!("X-Amz-Target: AmazonSQS.{operation}");
        broker
            .http()
            .call("POST /", &[&target], format!(r#"{{"QueueUrl":"q",{fields}}}"#))
            .faults(code, "");
    }
    assert!(broker.process.peak_memory() < before + (40 << 20));
}
