//! Traces: a span for a sampled message's send, and one for each of its deliveries.

use std::collections::HashMap;
use std::time::Duration;

use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{SpanContext, SpanId, TraceContextExt, TraceFlags, TraceId, TraceState};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

use super::sampler::Sampler;
use crate::model::{DropReason, FrontEnd, Headers, Kind, Trace};

/// The target of these spans, which the log's level does not apply to.
pub(super) const TARGET: &str = "quintet::messages";

/// The span in whose course a client sends.
#[derive(Clone, Debug)]
pub struct Parent(SpanContext);

impl Parent {
    /// Reads the W3C headers `traceparent` and `tracestate`.
    pub fn parse<'a>(parent: &str, states: impl Iterator<Item = &'a str>) -> Option<Self> {
        let fields = [("traceparent", parent.to_owned()), ("tracestate", trim_state(states))];
        let carrier = HashMap::from(fields.map(|(name, value)| (name.to_owned(), value)));
        let context = TraceContextPropagator::new().extract(&carrier);
        Some(context.span().span_context().clone()).filter(SpanContext::is_valid).map(Self)
    }

    pub fn is_sampled_by(&self, sampler: Sampler) -> bool {
        sampler.samples_child(self.0.trace_id().to_bytes(), self.0.is_sampled())
    }

    /// The span of a message's send. Its state travels in the message's headers.
    fn of(Trace { trace_id, span_id }: Trace, headers: Option<&Headers>) -> Self {
        let state = trim_state(headers.and_then(|it| it.get("tracestate")).into_iter());
        let trace_id = TraceId::from_bytes(trace_id);
        let span_id = SpanId::from_bytes(span_id);
        let state = state.parse().unwrap_or(TraceState::NONE);
        Self(SpanContext::new(trace_id, span_id, TraceFlags::SAMPLED, true, state))
    }
}

/// One list, without the blanks and empty members that W3C allows and the SDK does not.
fn trim_state<'a>(lists: impl Iterator<Item = &'a str>) -> String {
    let members = lists.flat_map(|list| list.split(',')).map(str::trim);
    Vec::from_iter(members.filter(|member| !member.is_empty())).join(",")
}

fn trace_of(context: &opentelemetry::Context) -> Trace {
    let span = context.span();
    Trace {
        trace_id: span.span_context().trace_id().to_bytes(),
        span_id: span.span_context().span_id().to_bytes(),
    }
}

/// What a span says about its message.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub kind: Kind,
    pub name: &'a str,
    pub size: usize,
    pub headers: Option<&'a Headers>,
}

/// The span of a send, which lasts until it is dropped.
pub struct SendSpan(Span);

impl SendSpan {
    pub fn start(subject: Subject<'_>, via: FrontEnd, parent: Option<Parent>) -> Self {
        Self(span("send", "producer", subject, Some(via), parent))
    }

    /// What the message carries, so that its deliveries join the trace.
    pub fn trace(&self) -> Trace {
        trace_of(&self.0.context())
    }

    pub fn fail(&self, reason: &'static str) {
        fail(&self.0, reason);
    }
}

pub fn delivered(trace: Trace, subject: Subject<'_>, via: FrontEnd, queued: Duration) {
    // The messaging conventions keep the kind `consumer` for the worker's own `process` span.
    span("receive", "client", subject, Some(via), Some(Parent::of(trace, subject.headers)))
        .set_attribute("quintet.queued_seconds", queued.as_secs_f64());
}

pub fn dropped(trace: Trace, subject: Subject<'_>, reason: DropReason) {
    let parent = Parent::of(trace, subject.headers);
    fail(&span("settle", "client", subject, None, Some(parent)), reason.into());
}

fn fail(span: &Span, reason: &'static str) {
    span.set_attribute("error.type", reason);
    span.set_status(opentelemetry::trace::Status::error(reason));
}

fn span(
    operation: &str,
    kind: &str,
    subject: Subject<'_>,
    via: Option<FrontEnd>,
    parent: Option<Parent>,
) -> Span {
    let span = tracing::info_span!(
        target: TARGET,
        parent: None,
        "message",
        otel.name = format!("{operation} {}", subject.name),
        otel.kind = kind,
        messaging.system = "quintet",
        "messaging.operation.type" = operation,
        messaging.operation.name = operation,
        messaging.destination.name = subject.name,
        messaging.message.body.size = i64::try_from(subject.size).ok(),
        network.protocol.name = via.map(<&str>::from),
        quintet.destination.kind = <&str>::from(subject.kind),
    );
    if let Some(Parent(parent)) = parent {
        // This fails only while nothing is exported.
        let _ = span.set_parent(opentelemetry::Context::new().with_remote_span_context(parent));
    }
    span
}
