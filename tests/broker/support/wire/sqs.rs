//! Unsigned calls in the JSON protocol of SQS.

use serde_json::{Value, json};

use super::http::{self, Answer, Http};

pub const JSON: &str = "application/x-amz-json-1.0";

/// `fields` get the `QueueUrl` of `queue`.
pub fn request(operation: &str, queue: &str, mut fields: Value) -> Vec<u8> {
    fields["QueueUrl"] = json!(format!("http://elsewhere/1/{}", http::segment(queue)));
    let headers =
        [&format!("X-Amz-Target: AmazonSQS.{operation}"), &*format!("Content-Type: {JSON}")];
    http::request("POST /", &headers, fields.to_string())
}

pub fn arn(queue: &str) -> String {
    format!("arn:aws:sqs:us-east-1:000000000000:{queue}")
}

/// A batch's `Entries`, with their places as their ids.
pub fn entries(all: impl IntoIterator<Item = Value>) -> Value {
    let with_id = |(at, mut entry): (usize, Value)| {
        entry["Id"] = json!(at.to_string());
        entry
    };
    json!({ "Entries": Value::from_iter(all.into_iter().enumerate().map(with_id)) })
}

/// One field of each item, which must be text.
#[track_caller]
pub fn each<'a>(items: impl IntoIterator<Item = &'a Value>, field: &str) -> Vec<&'a str> {
    items.into_iter().map(|item| item[field].as_str().unwrap()).collect()
}

impl Answer {
    /// The messages that a receive has got.
    #[track_caller]
    pub fn received(self) -> Vec<Value> {
        self.ok()["Messages"].as_array().cloned().unwrap_or_default()
    }

    /// Expects an error of SQS with this code, which mentions `cause`.
    #[track_caller]
    pub fn faults(self, code: &str, cause: &str) -> Self {
        assert_eq!(self.json["__type"], format!("com.amazonaws.sqs#{code}"), "{self:?}");
        assert!(self.json["message"].as_str().unwrap().contains(cause), "no {cause:?} in {self:?}");
        self
    }
}

impl Http {
    #[track_caller]
    pub fn sqs(&mut self, operation: &str, queue: &str, fields: Value) -> Answer {
        self.send(request(operation, queue, fields));
        self.answer()
    }

    #[track_caller]
    pub fn create_queue(&mut self, queue: &str, attributes: Value) -> Answer {
        self.sqs("CreateQueue", queue, json!({ "QueueName": queue, "Attributes": attributes }))
    }

    #[track_caller]
    pub fn send_message(&mut self, queue: &str, body: &str) -> Answer {
        self.sqs("SendMessage", queue, json!({ "MessageBody": body }))
    }

    /// Up to ten messages, with all their attributes.
    #[track_caller]
    pub fn receive(&mut self, queue: &str, wait_seconds: u64) -> Vec<Value> {
        let fields = json!({
            "MaxNumberOfMessages": 10,
            "WaitTimeSeconds": wait_seconds,
            "AttributeNames": ["All"],
            "MessageAttributeNames": ["All"],
        });
        self.sqs("ReceiveMessage", queue, fields).received()
    }

    #[track_caller]
    pub fn delete_messages(&mut self, queue: &str, messages: &[Value]) -> Answer {
        self.sqs("DeleteMessageBatch", queue, entries(messages.iter().cloned()))
    }

    #[track_caller]
    pub fn change_visibility(&mut self, queue: &str, message: &Value, seconds: u64) -> Answer {
        let fields =
            json!({ "ReceiptHandle": message["ReceiptHandle"], "VisibilityTimeout": seconds });
        self.sqs("ChangeMessageVisibility", queue, fields)
    }
}
