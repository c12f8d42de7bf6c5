//! Traces: a span for a sampled message's send, and one for each of its deliveries.

use std::env;
use std::num::NonZeroU64;
use std::time::Duration;

use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{
    SpanContext, SpanId, TraceContextExt, TraceFlags, TraceId, TraceState, TracerProvider,
};
use opentelemetry_otlp::{Protocol, SpanExporter, WithExportConfig, WithTonicConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::Layer;

use crate::model::{DropReason, FrontEnd, Kind, Trace};

/// The target of these spans, which the log's level does not apply to.
pub(super) const TARGET: &str = "quintet::messages";

pub(super) type BoxedLayer = Box<dyn Layer<tracing_subscriber::Registry> + Send + Sync>;

/// How long the last spans get to reach the collector.
const FLUSH: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
#[error("cannot export traces: {0}")]
pub struct SetupError(String);

/// Decides which messages are traced. The SDK's samplers would want a span built for each one first.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sampler {
    ratio: f64,
    follows_parent: bool,
}

impl Sampler {
    /// Reads the values of `OTEL_TRACES_SAMPLER` and of its argument.
    fn parse(name: Option<&str>, argument: Option<&str>) -> Result<Self, SetupError> {
        let name = name.unwrap_or("parentbased_always_on");
        let ratio = match name.strip_prefix("parentbased_").unwrap_or(name) {
            "always_on" => 1.0,
            "always_off" => 0.0,
            "traceidratio" => {
                (argument.unwrap_or("1").parse().ok().filter(|ratio| (0.0..=1.0).contains(ratio)))
                    .ok_or_else(|| {
                    SetupError("OTEL_TRACES_SAMPLER_ARG is not a number from 0 to 1".to_owned())
                })?
            }
            _ => return Err(SetupError(format!("OTEL_TRACES_SAMPLER {name:?} is not supported"))),
        };
        Ok(Self { ratio, follows_parent: name.starts_with("parentbased_") })
    }

    pub fn samples(self, parent: Option<Parent>) -> bool {
        match parent {
            Some(parent) if self.follows_parent => parent.sampled,
            _ => rand::random_bool(self.ratio),
        }
    }
}

/// The span in whose course a client sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parent {
    trace: Trace,
    sampled: bool,
}

impl Parent {
    /// Reads a W3C `traceparent` header.
    pub fn parse(header: &str) -> Option<Self> {
        let carrier =
            std::collections::HashMap::from([("traceparent".to_owned(), header.to_owned())]);
        let context = TraceContextPropagator::new().extract(&carrier);
        let span = context.span();
        span.span_context()
            .is_valid()
            .then(|| Self { trace: trace_of(&context), sampled: span.span_context().is_sampled() })
    }
}

fn trace_of(context: &opentelemetry::Context) -> Trace {
    let span = context.span();
    Trace {
        trace_id: span.span_context().trace_id().to_bytes(),
        span_id: span.span_context().span_id().to_bytes(),
    }
}

/// The export of spans, which goes on until [`Exporter::finish`].
pub struct Exporter {
    provider: SdkTracerProvider,
    pub sampler: Sampler,
}

impl Exporter {
    /// `None` unless the standard variables name a collector. gRPC needs the current runtime.
    pub fn from_env() -> Result<Option<Self>, SetupError> {
        let Some(endpoint) = otlp_variable("ENDPOINT") else { return Ok(None) };
        if variable("OTEL_SDK_DISABLED").as_deref() == Some("true")
            || variable("OTEL_TRACES_EXPORTER").as_deref() == Some("none")
        {
            return Ok(None);
        }
        if !endpoint.starts_with("http://") && !endpoint.starts_with("https://") {
            return Err(SetupError(
                "the OTLP endpoint must start with http:// or https://".to_owned(),
            ));
        }
        check_variables()?;
        let sampler = Sampler::parse(
            variable("OTEL_TRACES_SAMPLER").as_deref(),
            variable("OTEL_TRACES_SAMPLER_ARG").as_deref(),
        )?;
        let exporter = match otlp_variable("PROTOCOL").as_deref().unwrap_or("http/protobuf") {
            "http/protobuf" => {
                SpanExporter::builder().with_http().with_protocol(Protocol::HttpBinary).build()
            }
            "http/json" => {
                SpanExporter::builder().with_http().with_protocol(Protocol::HttpJson).build()
            }
            "grpc" if endpoint.starts_with("https") => {
                let tls = opentelemetry_otlp::tonic_types::transport::ClientTlsConfig::new()
                    .with_enabled_roots();
                SpanExporter::builder().with_tonic().with_tls_config(tls).build()
            }
            "grpc" => SpanExporter::builder().with_tonic().build(),
            other => {
                return Err(SetupError(format!(
                    "OTLP protocol {other:?} is none of http/protobuf, http/json and grpc"
                )));
            }
        };
        let named = variable("OTEL_SERVICE_NAME").is_some()
            || variable("OTEL_RESOURCE_ATTRIBUTES")
                .is_some_and(|attributes| attributes.contains("service.name="));
        let resource = if named {
            Resource::builder()
        } else {
            Resource::builder().with_service_name("quintet")
        };
        let provider = SdkTracerProvider::builder()
            .with_batch_exporter(exporter.map_err(|error| SetupError(error.to_string()))?)
            .with_sampler(opentelemetry_sdk::trace::Sampler::AlwaysOn)
            .with_resource(resource.build())
            .build();
        Ok(Some(Self { provider, sampler }))
    }

    pub(super) fn layer(&self) -> BoxedLayer {
        (tracing_opentelemetry::layer().with_tracer(self.provider.tracer("quintet")))
            .with_location(false)
            .with_threads(false)
            .with_target(false)
            .with_tracked_inactivity(false)
            .boxed()
    }

    /// Sends the last spans. A dead collector delays this only briefly.
    pub async fn finish(self) {
        let (done, flushed) = tokio::sync::oneshot::channel();
        // The flush blocks, and gRPC needs this thread's runtime to keep turning meanwhile.
        std::thread::spawn(move || done.send(self.provider.shutdown_with_timeout(FLUSH)));
        if !matches!(tokio::time::timeout(FLUSH, flushed).await, Ok(Ok(Ok(())))) {
            tracing::warn!("the last spans did not reach the collector");
        }
    }
}

/// Refuses the values that the SDK would pass over, or would fail every export for.
fn check_variables() -> Result<(), SetupError> {
    let fault = if variable("OTEL_TRACES_EXPORTER").is_some_and(|names| !names.contains("otlp")) {
        "OTEL_TRACES_EXPORTER is neither otlp nor none"
    } else if otlp_variable("TIMEOUT").is_some_and(|millis| millis.parse::<NonZeroU64>().is_err()) {
        "the OTLP timeout must be a number of milliseconds above zero"
    } else if otlp_variable("COMPRESSION").is_some_and(|kind| !["gzip", "none"].contains(&&*kind)) {
        "the OTLP compression is neither gzip nor none"
    } else {
        return Ok(());
    };
    Err(SetupError(fault.to_owned()))
}

/// OpenTelemetry treats an empty variable as unset, and its keywords as having no case.
fn variable(name: &str) -> Option<String> {
    env::var(name)
        .ok()
        .map(|value| value.trim().to_ascii_lowercase())
        .filter(|value| !value.is_empty())
}

fn otlp_variable(setting: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{setting}"))
        .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{setting}")))
}

/// What a span says about its message.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub kind: Kind,
    pub name: &'a str,
    pub size: usize,
}

/// The span of a send, which lasts until it is dropped.
pub struct SendSpan(Span);

impl SendSpan {
    pub fn start(subject: Subject<'_>, via: FrontEnd, parent: Option<Parent>) -> Self {
        Self(span("send", "producer", subject, Some(via), parent.map(|parent| parent.trace)))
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
    span("receive", "consumer", subject, Some(via), Some(trace))
        .set_attribute("quintet.queued_seconds", queued.as_secs_f64());
}

pub fn dropped(trace: Trace, subject: Subject<'_>, reason: DropReason) {
    fail(&span("settle", "internal", subject, None, Some(trace)), reason.into());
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
    parent: Option<Trace>,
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
    if let Some(Trace { trace_id, span_id }) = parent {
        let (trace_id, span_id) = (TraceId::from_bytes(trace_id), SpanId::from_bytes(span_id));
        let parent =
            SpanContext::new(trace_id, span_id, TraceFlags::SAMPLED, true, TraceState::NONE);
        // This fails only while nothing is exported.
        let _ = span.set_parent(opentelemetry::Context::new().with_remote_span_context(parent));
    }
    span
}
