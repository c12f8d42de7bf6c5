//! Requests in the protocol of SQS.

use hyper::HeaderMap;
use hyper::header::{HeaderName, HeaderValue};
use serde_json::{Value, json};

use crate::model::rules::PolicyKeys;
use crate::model::{Custody, Delivery, Digest, Entry, Name, Time};
use crate::protocol::sqs::signature::{Request, Signature};
use crate::protocol::sqs::{Call, Named, OnQueue, Outgoing, attributes, messages};

/// When the seeds were signed.
const NOW: Time = Time(1_798_718_400_000_000_000);

/// A request's fields, an empty line and its body.
pub fn sqs(input: &[u8]) {
    let end = memchr::memmem::find(input, b"\n\n").unwrap_or(input.len());
    let (head, body) = (String::from_utf8_lossy(&input[..end]), input[end..].trim_ascii_start());
    let fields = HeaderMap::from_iter(head.lines().filter_map(|line| {
        let (name, value) = line.split_once(": ")?;
        Some((HeaderName::try_from(name).ok()?, HeaderValue::try_from(value).ok()?))
    }));
    let text = |name| fields.get(name).map_or("", |it| str::from_utf8(it.as_bytes()).unwrap());

    if let Ok(signature) = Signature::parse(text("authorization")) {
        let request = Request {
            path: "/",
            query: text("query"),
            fields: &fields,
            body_hash: Digest::of(body).0,
        };
        assert!(signature.verify(&request, b"a secret that signed no seed", NOW).is_err());
    }
    match Call::parse(text("x-amz-target"), body) {
        Ok(Call::SendMessage(request)) => check_round_trip(request.fields),
        Ok(Call::SendMessageBatch(batch)) => {
            batch.open().into_iter().flat_map(|(.., entries)| entries).for_each(check_round_trip);
        }
        Ok(
            Call::CreateQueue(Named { attributes, .. })
            | Call::SetQueueAttributes(OnQueue { attributes, .. }),
        ) => {
            let (mut keys, mut again) = (PolicyKeys::default(), PolicyKeys::default());
            if attributes::apply("q", &attributes, &mut keys).is_ok() {
                let shown = attributes::settings("q", &keys, "region", 1);
                attributes::apply("q", &shown, &mut again).unwrap();
                assert_eq!(attributes::settings("q", &again, "region", 1), shown);
            }
        }
        Ok(_) => {}
        Err(fault) => assert!(fault.message.len() < 2000),
    }
}

/// A receiver is given the checksums that the sender was.
fn check_round_trip(outgoing: Outgoing) {
    // Such a body comes out as text if it can.
    if outgoing.message_attributes.contains_key("quintet.encoding") {
        return drop(messages::prepare(outgoing, Default::default()));
    }
    let Ok(prepared) = messages::prepare(outgoing, Default::default()) else { return };
    let sent = json!(prepared.checksums);
    let entry = Entry { arrived: NOW, message: prepared.message };
    let delivery = Delivery { entry, custody: Custody::Leased };
    let all = serde_json::from_value(
        json!({ "QueueUrl": "q", "MessageAttributeNames": ["All"], "AttributeNames": ["All"] }),
    );
    let answer =
        messages::received(&[(&delivery, &Name::logs_queue())], &all.unwrap(), "region", NOW);
    let received = &serde_json::from_slice::<Value>(&answer).unwrap()["Messages"][0];
    assert_eq!(received["MD5OfBody"], sent["MD5OfMessageBody"]);
    assert_eq!(received["MD5OfMessageAttributes"], sent["MD5OfMessageAttributes"]);
}
