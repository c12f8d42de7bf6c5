//! A message as SQS has it. Its attributes are headers, and a type other than `String` is a header too.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::{Digest as _, Md5};
use serde::Serialize;

use super::calls::{Attribute, Outgoing, Receive};
use super::fault::{Code, Fault};
use super::names::Arn;
use crate::model::rules::is_fifo;
use crate::model::{Delivery, Digest, GroupId, Headers, Message, MessageId, Name, Time, text};

/// With an attribute's name, this is the header that has its type.
const TYPE_PREFIX: &str = "quintet.sqs.type.";
const DEDUPLICATION_ID: &str = "quintet.sqs.deduplication_id";
const TRACE_HEADER: &str = "AWSTraceHeader";

/// The attribute that tells a receiver of a body which is not text.
const ENCODING: &str = "quintet.encoding";

/// The most bytes of a group, a deduplication id or a type.
const MAX_LABEL: usize = 255;

/// What a queue makes of the messages that are sent to it.
#[derive(Clone, Copy, Default)]
pub struct Defaults {
    pub delay: Duration,
    pub is_fifo: bool,
    pub deduplicates_content: bool,
}

pub struct Prepared {
    pub message: Message,
    /// This and the deduplication id are empty if the message has none.
    pub group: String,
    pub deduplication_id: String,
    pub checksums: Checksums,
}

#[derive(Serialize)]
pub struct Checksums {
    #[serde(rename = "MD5OfMessageBody")]
    body: String,
    #[serde(rename = "MD5OfMessageAttributes", skip_serializing_if = "Option::is_none")]
    attributes: Option<String>,
    #[serde(rename = "MD5OfMessageSystemAttributes", skip_serializing_if = "Option::is_none")]
    system_attributes: Option<String>,
}

/// What a sender is told of a message that has been accepted.
#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
pub struct Sent {
    message_id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    sequence_number: Option<String>,
    #[serde(flatten)]
    checksums: Checksums,
}

impl Checksums {
    pub fn sent(self, id: MessageId, is_fifo: bool) -> Sent {
        let sequence_number = is_fifo.then(|| id.time.0.to_string());
        Sent { message_id: id.to_uuid(), sequence_number, checksums: self }
    }
}

/// An attribute whose value is known to fit its type.
#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct Typed<'a> {
    data_type: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    string_value: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    binary_value: Option<&'a str>,
    #[serde(skip)]
    bytes: Cow<'a, [u8]>,
}

type Attributes<'a> = BTreeMap<&'a str, Typed<'a>>;

impl<'a> Typed<'a> {
    fn new(data_type: &'a str, text: &'a str) -> Option<Self> {
        match data_type.split('.').next()? {
            "String" | "Number" => Some(Self { data_type, ..Self::string(text) }),
            "Binary" => {
                let bytes = BASE64_STANDARD.decode(text).ok()?.into();
                Some(Self { data_type, string_value: None, binary_value: Some(text), bytes })
            }
            _ => None,
        }
    }

    fn string(text: &'a str) -> Self {
        Self {
            data_type: "String",
            string_value: Some(text),
            binary_value: None,
            bytes: text.as_bytes().into(),
        }
    }

    fn text(&self) -> &'a str {
        self.string_value.or(self.binary_value).unwrap_or_default()
    }
}

fn invalid(cause: impl ToString) -> Fault {
    Code::InvalidParameterValue.because(cause)
}

fn check_types(given: &BTreeMap<String, Attribute>) -> Result<Attributes<'_>, Fault> {
    let mut checked = Attributes::new();
    for (name, Attribute { data_type, string_value, binary_value }) in given {
        let value = if data_type.starts_with("Binary") { binary_value } else { string_value };
        let typed = value
            .as_ref()
            .filter(|_| data_type.len() <= MAX_LABEL)
            .and_then(|it| Typed::new(data_type, it));
        let cause = || {
            invalid(format!(
                "the attribute {:?} needs the type String, Number or Binary, and such a value",
                text::start(name, 100)
            ))
        };
        checked.insert(name, typed.ok_or_else(cause)?);
    }
    Ok(checked)
}

fn md5_of_attributes(attributes: &Attributes) -> Option<String> {
    let mut hash = (!attributes.is_empty()).then(Md5::new)?;
    let add = |hash: &mut Md5, bytes: &[u8]| {
        hash.update((bytes.len() as u32).to_be_bytes());
        hash.update(bytes);
    };
    for (name, value) in attributes {
        add(&mut hash, name.as_bytes());
        add(&mut hash, value.data_type.as_bytes());
        hash.update([if value.binary_value.is_some() { 2 } else { 1 }]);
        add(&mut hash, &value.bytes);
    }
    Some(const_hex::encode(hash.finalize()))
}

pub fn prepare(outgoing: Outgoing, defaults: Defaults) -> Result<Prepared, Fault> {
    let Outgoing {
        message_body: body,
        message_group_id: group,
        message_deduplication_id: mut deduplication_id,
        ..
    } = outgoing;
    if deduplication_id.is_empty() && defaults.deduplicates_content {
        deduplication_id = const_hex::encode(Digest::of(body.as_bytes()).0);
    }
    if defaults.is_fifo && group.is_empty() {
        return Err(Code::MissingParameter.because("a .fifo queue needs a MessageGroupId"));
    } else if defaults.is_fifo && deduplication_id.is_empty() {
        return Err(invalid(
            "a .fifo queue needs a MessageDeduplicationId, or ContentBasedDeduplication",
        ));
    } else if group.len().max(deduplication_id.len()) > MAX_LABEL {
        return Err(invalid("a MessageGroupId or a MessageDeduplicationId may have 255 bytes"));
    }
    let attributes = check_types(&outgoing.message_attributes)?;
    let system = check_types(&outgoing.message_system_attributes)?;
    if system.keys().any(|&name| name != TRACE_HEADER) {
        return Err(invalid("the only system attribute that can be sent is AWSTraceHeader"));
    }
    if system.keys().any(|name| attributes.contains_key(name)) {
        return Err(invalid("AWSTraceHeader cannot be both an attribute and a system attribute"));
    }
    // So a message that has been received can be sent on as it came.
    let decoded = attributes.get(ENCODING).map(|encoding| {
        let bytes = BASE64_STANDARD
            .decode(&body)
            .ok()
            .filter(|_| encoding.data_type == "String" && encoding.text() == "base64");
        bytes.ok_or_else(|| {
            invalid("quintet.encoding must be the String base64, and the body must be in that")
        })
    });
    let decoded = decoded.transpose()?;
    let own = || {
        let all = attributes.iter().chain(&system).filter(|&(&name, _)| name != ENCODING);
        all.map(|(&name, value)| (name, value.text()))
    };
    Headers::check(own(), None).map_err(invalid)?;
    // An ordinary attribute named `AWSTraceHeader` always gets a type, which tells it from the system's.
    let typed = attributes
        .iter()
        .filter(|&(&name, value)| value.data_type != "String" || name == TRACE_HEADER);
    let types = Vec::from_iter(
        typed.map(|(name, value)| (format!("{TYPE_PREFIX}{name}"), value.data_type)),
    );
    let labels = [(GroupId::HEADER, &*group), (DEDUPLICATION_ID, &*deduplication_id)];
    let labels = labels.into_iter().filter(|(_, value)| !value.is_empty());

    let mut message = Message::new(decoded.as_deref().unwrap_or(body.as_bytes()));
    message.set_headers(Headers::new(
        own().chain(types.iter().map(|(name, it)| (&**name, *it))).chain(labels),
    ));
    let delay = outgoing.delay_seconds.map(|delay| delay.span("DelaySeconds")).transpose()?;
    message.set_delay(delay.unwrap_or(defaults.delay));
    let checksums = Checksums {
        body: const_hex::encode(Md5::digest(&body)),
        attributes: md5_of_attributes(&attributes),
        system_attributes: md5_of_attributes(&system),
    };
    Ok(Prepared { message, group, deduplication_id, checksums })
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct Incoming<'a> {
    message_id: String,
    receipt_handle: String,
    #[serde(rename = "MD5OfBody")]
    md5_of_body: String,
    body: Cow<'a, str>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    attributes: BTreeMap<&'static str, String>,
    #[serde(rename = "MD5OfMessageAttributes", skip_serializing_if = "Option::is_none")]
    md5_of_message_attributes: Option<String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    message_attributes: Attributes<'a>,
}

/// The answer to a receive.
pub fn received(
    deliveries: &[(&Delivery, &Name)],
    request: &Receive,
    region: &str,
    now: Time,
) -> Vec<u8> {
    #[derive(Serialize)]
    #[serde(rename_all = "PascalCase")]
    struct Answer<'a> {
        #[serde(skip_serializing_if = "Vec::is_empty")]
        messages: Vec<Incoming<'a>>,
    }
    let messages = deliveries.iter().map(|&(Delivery { entry, .. }, queue)| {
        let message = &entry.message;
        let id = entry.id(queue);
        let mut message_attributes = wanted_attributes(message, &request.message_attribute_names);
        let body = str::from_utf8(&message.body).map(Cow::Borrowed).unwrap_or_else(|_| {
            message_attributes.insert(ENCODING, Typed::string("base64"));
            BASE64_STANDARD.encode(&*message.body).into()
        });
        let names =
            || request.attribute_names.iter().chain(&request.message_system_attribute_names);
        let mut attributes = BTreeMap::new();
        if names().next().is_some() {
            let all = system_attributes(message, id, is_fifo(queue), region, now);
            attributes.extend(all.filter(|(name, _)| names().any(|it| it == name || is_all(it))));
        }
        Incoming {
            message_id: id.to_uuid(),
            receipt_handle: message.history().lease.to_string(),
            md5_of_body: const_hex::encode(Md5::digest(body.as_bytes())),
            body,
            attributes,
            md5_of_message_attributes: md5_of_attributes(&message_attributes),
            message_attributes,
        }
    });
    // Neither these types nor a vector can fail.
    serde_json::to_vec(&Answer { messages: messages.collect() }).unwrap_or_default()
}

pub(super) fn is_all(name: &str) -> bool {
    name.eq_ignore_ascii_case("all") || name == ".*" || name == "*"
}

/// The broker's own headers are given only to those who ask for them by name or by prefix.
fn wanted_attributes<'a>(message: &'a Message, names: &[String]) -> Attributes<'a> {
    let is_wanted = |name: &str| {
        names.iter().any(|wanted| match wanted.strip_suffix(".*") {
            _ if is_all(wanted) => !Headers::is_reserved(name),
            Some(prefix) => name.starts_with(prefix),
            None => wanted == name,
        })
    };
    let headers = || Headers::pairs(message.headers().filter(|_| !names.is_empty()));
    let types = BTreeMap::from_iter(
        headers().filter_map(|(name, it)| Some((name.strip_prefix(TYPE_PREFIX)?, it))),
    );
    let own = headers()
        .filter(|&(name, _)| is_wanted(name) && (name != TRACE_HEADER || types.contains_key(name)));
    // A script may have changed a value, so that it no longer fits its type.
    let typed = |name, text| {
        types.get(name).and_then(|it| Typed::new(it, text)).unwrap_or(Typed::string(text))
    };
    own.map(|(name, text)| (name, typed(name, text))).collect()
}

fn system_attributes(
    message: &Message,
    id: MessageId,
    is_fifo: bool,
    region: &str,
    now: Time,
) -> impl Iterator<Item = (&'static str, String)> {
    let header = |name| message.headers().and_then(|headers| headers.get(name));
    let copy = |name| header(name).map(str::to_owned);
    let millis = |time: Time| Some((time.0 / 1_000_000).to_string());
    let is_trace = header("quintet.sqs.type.AWSTraceHeader").is_none();
    let home = header("quintet.dead.queue").filter(|_| header("quintet.redriven").is_none());
    let all = [
        ("ApproximateReceiveCount", Some(message.history().attempts.to_string())),
        ("ApproximateFirstReceiveTimestamp", millis(now)),
        ("SentTimestamp", millis(id.time)),
        ("SenderId", copy("quintet.source.user")),
        ("SequenceNumber", is_fifo.then(|| id.time.0.to_string())),
        ("MessageGroupId", copy(GroupId::HEADER)),
        ("MessageDeduplicationId", copy(DEDUPLICATION_ID)),
        (TRACE_HEADER, copy(TRACE_HEADER).filter(|_| is_trace)),
        ("DeadLetterQueueSourceArn", home.map(|home| Arn::text(region, home))),
    ];
    all.into_iter().filter_map(|(name, value)| Some((name, value?)))
}
