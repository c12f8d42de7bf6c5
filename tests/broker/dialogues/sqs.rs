//! Amazon SQS's calls, on queues that the other front ends share.

use serde_json::{Value, json};

use crate::support::wire::http::Http;
use crate::support::wire::sqs::{arn, each, entries, request};
use crate::support::{Site, takes_at_least, wait_for};

dialogues!(
    a_message_keeps_its_attributes_and_is_shared_with_other_protocols,
    each_entry_of_a_batch_has_its_own_result,
    a_queue_is_its_stored_policy,
    a_fifo_queue_keeps_groups_in_order_and_drops_duplicates,
    dead_letters_go_home_by_a_move_task,
);

fn a_message_keeps_its_attributes_and_is_shared_with_other_protocols(site: &Site) {
    let (mut sender, mut receiver) = (site.http(), site.http());
    let attributes = json!({
        "bytes": { "DataType": "Binary.png", "BinaryValue": "AP8=" },
        "size": { "DataType": "Number", "StringValue": "1.50" },
        "who": { "DataType": "String", "StringValue": "größe \"7\"" },
    });
    let trace = json!({ "AWSTraceHeader": { "DataType": "String", "StringValue": "Root=1-a-b" } });
    let fields = json!({ "MessageBody": "hello", "MessageAttributes": attributes, "MessageSystemAttributes": trace });
    let sent = sender.sqs("SendMessage", "a/b", fields).ok();
    assert_eq!(sent["MD5OfMessageBody"], "5d41402abc4b2a76b9719d911017c592");
    let peeked = &sender.peek("a/b")[0];
    let uuid = sent["MessageId"].as_str().unwrap();
    assert_eq!((uuid.len(), uuid.replace('-', "")), (36, peeked.message_id.clone()));
    assert_eq!(
        peeked.own_headers(),
        json!({ "bytes": "AP8=", "size": "1.50", "who": "größe \"7\"", "AWSTraceHeader": "Root=1-a-b" })
    );

    sender.post("/v1/queues/a%2Fb/messages", b"\xff\x00").ok();
    let received = receiver.receive("a/b", 0);
    assert_eq!(each(&received, "Body"), ["hello", "/wA="]);
    assert_eq!(received[0]["MessageAttributes"], attributes);
    assert_eq!(received[0]["MD5OfMessageAttributes"], sent["MD5OfMessageAttributes"]);
    assert_eq!(received[0]["Attributes"]["AWSTraceHeader"], "Root=1-a-b");
    assert_eq!(received[1]["MessageAttributes"]["quintet.encoding"]["StringValue"], "base64");

    receiver.change_visibility("a/b", &received[0], 0).ok();
    let again = receiver.receive("a/b", 10);
    assert_eq!(again[0]["Attributes"]["ApproximateReceiveCount"], "2");
    receiver.change_visibility("a/b", &received[0], 5).faults("MessageNotInflight", "again");
    receiver.delete_messages("a/b", &received).ok();
    assert_eq!(receiver.counts("a/b"), [0, 1, 0], "the old handle must delete nothing");
    receiver.delete_messages("a/b", &again).ok();
    assert_eq!(receiver.counts("a/b"), [0; 3]);
}

fn each_entry_of_a_batch_has_its_own_result(site: &Site) {
    let mut http = site.http();
    let ids = |answer: &Value, list: &str| each(answer[list].as_array().unwrap(), "Id").concat();
    http.patch("q", json!({ "max_length": 3 })).ok();
    let batch = entries([
        json!({ "MessageBody": "a" }),
        json!({ "MessageBody": "b", "DelaySeconds": -1 }),
        json!({ "MessageBody": "c", "DelaySeconds": 900 }),
        json!({ "MessageBody": "d", "MessageAttributes": { "quintet.group": { "DataType": "String", "StringValue": "g" } } }),
        json!({ "MessageBody": "e" }),
        json!({ "MessageBody": "f" }),
    ]);
    let answer = http.sqs("SendMessageBatch", "q", batch).ok();
    assert_eq!([ids(&answer, "Successful"), ids(&answer, "Failed")], ["024", "135"]);
    assert_eq!(
        each(answer["Failed"].as_array().unwrap(), "Code"),
        ["InvalidParameterValue", "InvalidParameterValue", "RequestThrottled"]
    );
    assert_eq!(http.counts("q"), [2, 0, 1]);

    let mut received = http.receive("q", 0);
    assert_eq!(received[1]["MessageId"], answer["Successful"][2]["MessageId"]);
    received.insert(1, json!({ "ReceiptHandle": "nonsense" }));
    received.iter_mut().for_each(|message| message["VisibilityTimeout"] = json!(600));
    for operation in ["ChangeMessageVisibilityBatch", "DeleteMessageBatch"] {
        let answer = http.sqs(operation, "q", entries(received.clone())).ok();
        assert_eq!([ids(&answer, "Successful"), ids(&answer, "Failed")], ["02", "1"]);
    }
    assert_eq!(http.counts("q"), [0, 0, 1]);

    // These are pipelined.
    let repeated = json!({ "Entries": [{ "Id": "a", "MessageBody": "x" }, { "Id": "a", "MessageBody": "y" }] });
    let faults = [
        ("SendMessageBatch", entries([]), "EmptyBatchRequest", "entry"),
        ("SendMessageBatch", repeated, "BatchEntryIdsNotDistinct", "repeated"),
        ("SendMessage", json!({}), "MissingParameter", "MessageBody"),
        (
            "ReceiveMessage",
            json!({ "WaitTimeSeconds": 1e99 }),
            "InvalidParameterValue",
            "WaitTimeSeconds",
        ),
        ("AddPermission", json!({}), "UnsupportedOperation", "users"),
        ("Publish", json!({}), "InvalidAction", "Publish"),
    ];
    http.send(
        faults.clone().map(|(operation, fields, ..)| request(operation, "q", fields)).concat(),
    );
    for (_, _, code, cause) in faults {
        assert_eq!(http.answer().faults(code, cause).status, 400);
    }
}

fn a_queue_is_its_stored_policy(site: &Site) {
    let mut http = site.http();
    let missing = http.sqs("GetQueueUrl", "q", json!({ "QueueName": "q" }));
    assert_eq!(
        missing.faults("QueueDoesNotExist", "\"q\"").header("x-amzn-query-error"),
        Some("AWS.SimpleQueueService.NonExistentQueue;Sender")
    );
    let attributes =
        json!({ "VisibilityTimeout": "1", "DelaySeconds": "1", "KmsMasterKeyId": "k" });
    let url = json!({ "QueueUrl": "http://localhost/000000000000/q" });
    assert_eq!(http.create_queue("q", attributes.clone()).ok(), url);
    assert_eq!(http.create_queue("q", attributes.clone()).ok(), url);
    http.create_queue("q", json!({ "DelaySeconds": "2" })).faults("QueueNameExists", "other");
    let names =
        json!({ "AttributeNames": ["VisibilityTimeout", "DelaySeconds", "KmsMasterKeyId"] });
    assert_eq!(site.http().sqs("GetQueueAttributes", "q", names).ok()["Attributes"], attributes);
    assert_eq!(http.get("/v1/queues/q/policy").ok()["stored"]["lease"], "1s");

    takes_at_least(2000, || {
        http.send_message("q", "late").ok();
        for _ in 0..2 {
            assert_eq!(each(&http.receive("q", 10), "Body"), ["late"]);
        }
    });

    http.put("with/messages", "x");
    let urls = |http: &mut Http| http.sqs("ListQueues", "q", json!({})).ok();
    assert_eq!(
        urls(&mut http)["QueueUrls"],
        json!([url["QueueUrl"], "http://localhost/000000000000/with%2Fmessages"])
    );
    http.sqs("DeleteQueue", "q", json!({})).ok();
    http.sqs("PurgeQueue", "with/messages", json!({})).ok();
    assert_eq!(urls(&mut http), json!({}));
}

fn a_fifo_queue_keeps_groups_in_order_and_drops_duplicates(site: &Site) {
    let mut http = site.http();
    http.create_queue(
        "q.fifo",
        json!({ "FifoQueue": "true", "ContentBasedDeduplication": "true" }),
    )
    .ok();
    http.send_message("q.fifo", "x").faults("MissingParameter", "MessageGroupId");
    let entry = |body, group, id| json!({ "MessageBody": body, "MessageGroupId": group, "MessageDeduplicationId": id });
    let batch = entries([
        entry("a1", "a", ""),
        entry("a1", "a", ""),
        entry("a2", "a", "7"),
        entry("b1", "b", ""),
    ]);
    let sent = http.sqs("SendMessageBatch", "q.fifo", batch).ok();
    let ids = each(sent["Successful"].as_array().unwrap(), "MessageId");
    assert_eq!(ids[0], ids[1]);
    assert_eq!(
        site.http().sqs("SendMessage", "q.fifo", entry("other", "c", "7")).ok()["MessageId"],
        ids[2]
    );

    let first = http.sqs("ReceiveMessage", "q.fifo", json!({})).received();
    assert_eq!(each(&first, "Body"), ["a1"]);
    assert_eq!(each(&http.receive("q.fifo", 0), "Body"), ["b1"]);
    http.delete_messages("q.fifo", &first).ok();
    let last = http.receive("q.fifo", 0);
    assert_eq!(each(&last, "Body"), ["a2"]);
    assert_eq!(last[0]["Attributes"]["MessageGroupId"], "a");
}

fn dead_letters_go_home_by_a_move_task(site: &Site) {
    let mut http = site.http();
    let redrive = json!({ "deadLetterTargetArn": arn("dead"), "maxReceiveCount": "1" });
    http.create_queue("dead", json!({})).ok();
    http.create_queue("q", json!({ "RedrivePolicy": redrive.to_string() })).ok();
    let sources = http.sqs("ListDeadLetterSourceQueues", "dead", json!({})).ok();
    assert_eq!(sources["queueUrls"], json!(["http://localhost/000000000000/q"]));
    http.put("q", &"job\n".repeat(10));
    for message in http.receive("q", 0) {
        http.change_visibility("q", &message, 0).ok();
    }
    site.await_depth("dead", 10);

    let mut call = |operation: &str, mut fields: Value| {
        fields["SourceArn"] = json!(arn("dead"));
        http.sqs(operation, "dead", fields)
    };
    let slow = call("StartMessageMoveTask", json!({ "MaxNumberOfMessagesPerSecond": 1 })).ok();
    call("StartMessageMoveTask", json!({})).faults("InvalidParameterValue", "still running");
    call("CancelMessageMoveTask", slow.clone()).ok();
    call("CancelMessageMoveTask", slow).faults("ResourceNotFoundException", "TaskHandle");
    let mut moved = 0;
    for status in ["CANCELLED", "COMPLETED"] {
        if status == "COMPLETED" {
            call("StartMessageMoveTask", json!({})).ok();
        }
        moved += wait_for(status, || {
            let task = &call("ListMessageMoveTasks", json!({})).ok()["Results"][0];
            task["ApproximateNumberOfMessagesMoved"].as_u64().filter(|_| task["Status"] == status)
        });
    }
    assert_eq!((moved, http.counts("q"), http.counts("dead")), (10, [10, 0, 0], [0; 3]));
}
