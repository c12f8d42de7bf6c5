//! A record for a message that did not come as OTLP.

use std::borrow::Cow;

use prost::encoding::{fixed64, int32};

use super::fields::{put_bytes, put_nested};
use super::typed::put_attribute;
use crate::config::sinks::{Parse, Parsing};
use crate::model::fields::{Fields, Fixed, Found, Record, Source, Value};
use crate::model::{Entry, Headers, Name};

/// OpenTelemetry's names for the labels that Alloy and Promtail give the logs of a pod.
const LABELS: [(&str, &str); 6] = [
    ("cluster", "k8s.cluster.name"),
    ("namespace", "k8s.namespace.name"),
    ("pod", "k8s.pod.name"),
    ("container", "k8s.container.name"),
    ("node", "k8s.node.name"),
    ("node_name", "k8s.node.name"),
];

/// Loki names the service after these labels if nothing else does.
const SERVICE_LABELS: [&str; 2] = ["container", "job"];

/// OpenTelemetry's names for what Fluent Bit's filter adds under `kubernetes`.
const KUBERNETES: [(&str, &str); 10] = [
    ("namespace_name", "k8s.namespace.name"),
    ("pod_name", "k8s.pod.name"),
    ("pod_id", "k8s.pod.uid"),
    ("pod_ip", "k8s.pod.ip"),
    ("container_name", "k8s.container.name"),
    ("host", "k8s.node.name"),
    ("docker_id", "container.id"),
    ("container_image", "container.image.name"),
    ("labels", "k8s.pod.label"),
    ("annotations", "k8s.pod.annotation"),
];

/// Past this many, what a line says of its pod is an ordinary field. It bounds the work for one line.
const MAX_OF_POD: usize = 512;

/// A `ResourceLogs` without scopes, and a `LogRecord`.
pub struct Converted<'a> {
    pub resource: Vec<u8>,
    pub record: Vec<u8>,
    /// The record's string, unless the record has its body in it.
    pub body: Option<&'a [u8]>,
}

pub fn convert<'a>(entry: &'a Entry, queue: &Name, parsing: &Parsing) -> Converted<'a> {
    let message = &entry.message;
    let mut fields = Fields::of(message, &parsing.names);
    if parsing.parse == Parse::None {
        fields = fields.without_records();
    }
    let mut builder = Builder {
        fields: &fields,
        parse: parsing.parse,
        record: Vec::with_capacity(384),
        resource: Attributes(Vec::with_capacity(4)),
        attributes: Attributes(Vec::with_capacity(12)),
        used: Vec::with_capacity(8),
        of_pod: 0,
    };
    fixed64::encode(11, &entry.id(queue).time.0, &mut builder.record);
    builder.add_fixed_fields(message.headers());
    let own_message = (parsing.parse == Parse::Full).then(|| builder.take(fields.message()));
    builder.add_headers(message.headers());
    if parsing.parse != Parse::None {
        builder.add_body_fields();
    }

    let Builder { mut record, resource: of_resource, attributes, .. } = builder;
    attributes.put(&mut record, 6);
    let mut resource = Vec::with_capacity(128);
    put_nested(&mut resource, 1, |out| of_resource.put(out, 1));
    let text = if parsing.parse == Parse::Full { fields.text() } else { &[] };
    let whole: &'a [u8] = &message.body;
    let (number, body) = match &own_message {
        Some(Some(message)) => (1, message.as_bytes()),
        Some(None) if text.len() < whole.len() => (number_for(text), text),
        _ if number_for(whole) == 1 => return Converted { resource, record, body: Some(whole) },
        _ => (7, whole),
    };
    put_nested(&mut record, 5, |out| put_bytes(out, number, body));
    Converted { resource, record, body: None }
}

/// The field of an `AnyValue` that can hold `body`. Protobuf's strings have to be UTF-8.
fn number_for(body: &[u8]) -> u32 {
    if simdutf8::basic::from_utf8(body).is_ok() { 1 } else { 7 }
}

struct Builder<'a> {
    fields: &'a Fields<'a>,
    parse: Parse,
    record: Vec<u8>,
    resource: Attributes<'a>,
    attributes: Attributes<'a>,
    /// The fields that the record has in a place of their own.
    used: Vec<(Source, &'a str)>,
    /// How many attributes have come from `kubernetes`.
    of_pod: usize,
}

impl<'a> Builder<'a> {
    fn take<T>(&mut self, found: Option<Found<'a, T>>) -> Option<T> {
        let Found { value, source, name } = found?;
        self.used.push((source, name));
        Some(value)
    }

    fn add_fixed_fields(&mut self, headers: Option<&'a Headers>) {
        let fields = self.fields;
        if let Some(time) = self.take(fields.timestamp()) {
            fixed64::encode(1, &time.0, &mut self.record);
        }
        if let Some(severity) = self.take(fields.severity()) {
            int32::encode(2, &severity.rank.map_or(0, |it| it.number().into()), &mut self.record);
            put_bytes(&mut self.record, 3, severity.text.as_bytes());
        }
        if let Some(id) = self.take(fields.id(Fixed::TraceId, |text| read_id::<16>(&text))) {
            put_bytes(&mut self.record, 9, &id);
        }
        if let Some(id) = self.take(fields.id(Fixed::SpanId, |text| read_id::<8>(&text))) {
            put_bytes(&mut self.record, 10, &id);
        }
        let host = self.take(fields.name_of(Fixed::Host));
        let service = self.take(fields.name_of(Fixed::Service)).or_else(|| {
            let mut labels = Headers::pairs_by_layer(headers).filter(|&(depth, ..)| depth > 0);
            labels.find(|(_, name, _)| SERVICE_LABELS.contains(name)).map(|(.., it)| it.into())
        });
        for (field, name) in [(Fixed::Host, host), (Fixed::Service, service)] {
            if let Some(name) = name {
                self.resource.add(Source::Header, field.name().into(), Value::Text(name));
            }
        }
    }

    /// The lower layer has what the records of a stream share, such as Loki's labels.
    fn add_headers(&mut self, headers: Option<&'a Headers>) {
        for (depth, name, text) in Headers::pairs_by_layer(headers) {
            let is_label = depth > 0 && !Headers::is_reserved(name);
            let is_plain = self.parse == Parse::None && !is_label;
            let usual = LABELS.iter().find(|(label, _)| !is_plain && *label == name);
            let is_used =
                || self.used.contains(&(Source::Header, name)) && name.parse::<Fixed>().is_ok();
            let is_hidden = || is_label && headers.and_then(|all| all.get(name)) != Some(text);
            if (!is_plain && is_used()) || is_hidden() {
                continue;
            }
            let list =
                if is_label || usual.is_some() { &mut self.resource } else { &mut self.attributes };
            let name = usual.map_or(name, |(_, usual)| usual);
            list.add(Source::Header, name.into(), Value::Text(text.into()));
        }
    }

    fn add_body_fields(&mut self) {
        self.fields.for_each_in_body(|source, name, value| {
            match (name.strip_prefix("kubernetes").filter(|_| self.of_pod < MAX_OF_POD), &value) {
                (Some(""), Value::Nested(json)) if let Some(pod) = Record::json((*json).into()) => {
                    pod.iter().for_each(|(key, value)| self.add_of_pod(&key, value));
                }
                (Some(rest), _) if let Some(key) = rest.strip_prefix('.') => {
                    self.add_of_pod(key, value);
                }
                _ if self.parse != Parse::Full || self.used.contains(&(source, &*name)) => {}
                _ => self.attributes.add(source, name, value),
            }
        });
    }

    fn add_of_pod(&mut self, key: &str, value: Value) {
        let usual = KUBERNETES.iter().find(|(known, _)| *known == key).map(|&(_, usual)| usual);
        let name = usual.map_or_else(|| format!("kubernetes.{key}").into(), Cow::Borrowed);
        let may_spread = usual.is_some() && self.of_pod < MAX_OF_POD;
        let mut add = |name, value: Value| {
            self.of_pod += 1;
            self.resource.add(
                Source::Body,
                name,
                Value::Text(value.into_text().into_owned().into()),
            );
        };
        match value {
            Value::Null => {}
            Value::Nested(json) if may_spread && let Some(entries) = Record::json(json.into()) => {
                entries.iter().for_each(|(key, value)| add(format!("{name}.{key}").into(), value));
            }
            value => add(name, value),
        }
    }
}

/// Zipkin's and Jaeger's older trace ids have half the digits. An id of zeros stands for none.
fn read_id<const LENGTH: usize>(digits: &str) -> Option<[u8; LENGTH]> {
    let mut id = [0; LENGTH];
    let start = if digits.len() == 16 { LENGTH - 8 } else { 0 };
    const_hex::decode_to_slice(digits, &mut id[start..]).ok()?;
    (id != [0; LENGTH]).then_some(id)
}

struct Attributes<'a>(Vec<(Source, Cow<'a, str>, Value<'a>)>);

impl<'a> Attributes<'a> {
    /// OTLP allows a name only once. Within one object the later value stands, as in JSON. Any other
    /// gets `_2` behind its name.
    fn add(&mut self, source: Source, name: Cow<'a, str>, value: Value<'a>) {
        match self.0.iter_mut().find(|(_, known, _)| *known == name) {
            None => self.0.push((source, name, value)),
            Some((from, _, known))
                if *from == source && matches!(source, Source::Wrapped | Source::Body) =>
            {
                *known = value
            }
            Some((.., known)) if *known == value => {}
            Some(_) => self.add(source, format!("{name}_2").into(), value),
        }
    }

    fn put(&self, out: &mut Vec<u8>, number: u32) {
        self.0.iter().for_each(|(_, name, value)| put_attribute(out, number, name, value));
    }
}
