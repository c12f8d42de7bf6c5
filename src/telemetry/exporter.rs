//! The export of spans, as the standard `OTEL_*` variables set it up.
//!
//! Those are often set for a whole cluster. So, as the specification asks, a value that cannot be
//! used gets a warning and the default.

use std::env;
use std::num::NonZeroU64;
use std::time::Duration;

use opentelemetry::trace::TracerProvider;
use opentelemetry_otlp::tonic_types::transport::ClientTlsConfig;
use opentelemetry_otlp::{Protocol, SpanExporter, WithExportConfig, WithTonicConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tracing_subscriber::Layer;

use super::sampler::Sampler;

pub(super) type BoxedLayer = Box<dyn Layer<tracing_subscriber::Registry> + Send + Sync>;

/// How long the last spans get to reach the collector.
const FLUSH: Duration = Duration::from_secs(2);

/// The export goes on until [`Exporter::finish`].
pub struct Exporter {
    provider: SdkTracerProvider,
    pub sampler: Sampler,
}

impl Exporter {
    /// `None` unless the variables name a collector. gRPC needs the current runtime. The warnings
    /// are returned, because the log starts only after this.
    pub fn from_env() -> (Option<Self>, Vec<String>) {
        let mut variables = Variables::default();
        (Self::start(&mut variables), variables.warnings)
    }

    fn start(variables: &mut Variables) -> Option<Self> {
        let (name, endpoint) = read(&otlp("ENDPOINT"))?;
        let is_on = variables.get(&["OTEL_TRACES_EXPORTER"], "otlp", |names| match names {
            "none" => Some(false),
            names => names.split(',').any(|name| name.trim() == "otlp").then_some(true),
        })?;
        if !is_on || variables.get(&["OTEL_SDK_DISABLED"], "false", |text| text.parse().ok())? {
            return None;
        }
        if !endpoint.starts_with("http://") && !endpoint.starts_with("https://") {
            variables
                .warnings
                .push(format!("no traces are exported: {name} is not an http(s):// URL"));
            return None;
        }
        let sampler = variables.sampler()?;
        // The SDK reads this itself, and falls back before there is a log to say so in.
        variables.get(&otlp("COMPRESSION"), "none", |kind| {
            matches!(kind, "gzip" | "none").then_some(())
        });
        let timeout = variables.get(&otlp("TIMEOUT"), "10000", |millis| {
            millis.parse().ok().map(|millis: NonZeroU64| Duration::from_millis(millis.get()))
        })?;
        let protocol = variables.get(&otlp("PROTOCOL"), "http/protobuf", |name| match name {
            "http/protobuf" => Some(Protocol::HttpBinary),
            "http/json" => Some(Protocol::HttpJson),
            "grpc" => Some(Protocol::Grpc),
            _ => None,
        })?;
        let builder = SpanExporter::builder();
        let exporter = match protocol {
            Protocol::Grpc if endpoint.starts_with("https") => {
                let tls = ClientTlsConfig::new().with_enabled_roots();
                builder.with_tonic().with_timeout(timeout).with_tls_config(tls).build()
            }
            Protocol::Grpc => builder.with_tonic().with_timeout(timeout).build(),
            http => builder.with_http().with_timeout(timeout).with_protocol(http).build(),
        };
        let failed = |error| variables.warnings.push(format!("no traces are exported: {error}"));
        let provider = SdkTracerProvider::builder()
            .with_batch_exporter(exporter.map_err(failed).ok()?)
            .with_sampler(opentelemetry_sdk::trace::Sampler::AlwaysOn)
            .with_id_generator(sampler)
            .with_resource(resource())
            .build();
        Some(Self { provider, sampler })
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

fn resource() -> Resource {
    let is_named = read(&["OTEL_SERVICE_NAME"]).is_some()
        || read(&["OTEL_RESOURCE_ATTRIBUTES"])
            .is_some_and(|(_, all)| all.contains("service.name="));
    let builder = Resource::builder();
    if is_named { builder } else { builder.with_service_name("quintet") }.build()
}

#[derive(Default)]
struct Variables {
    warnings: Vec<String>,
}

impl Variables {
    /// The value of the first of `names` that is set, or else the default.
    fn get<T>(
        &mut self,
        names: &[impl AsRef<str>],
        default: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Option<T> {
        let Some((name, value)) = read(names) else { return parse(default) };
        parse(&value).or_else(|| {
            self.warnings.push(format!("{name}={value:?} is not supported, so {default} is used"));
            parse(default)
        })
    }

    fn sampler(&mut self) -> Option<Sampler> {
        let sampler = self.get(&["OTEL_TRACES_SAMPLER"], "parentbased_always_on", |name| {
            let ratio = match name.strip_prefix("parentbased_").unwrap_or(name) {
                "always_on" => Some(1.0),
                "always_off" => Some(0.0),
                "traceidratio" => None,
                _ => return None,
            };
            Some((ratio, name.starts_with("parentbased_")))
        });
        let (ratio, follows_parent) = sampler?;
        let ratio = ratio.or_else(|| {
            self.get(&["OTEL_TRACES_SAMPLER_ARG"], "1", |ratio| {
                ratio.parse().ok().filter(|ratio| (0.0..=1.0).contains(ratio))
            })
        });
        Some(Sampler::new(ratio?, follows_parent))
    }
}

/// The name and value of the first that is set. OpenTelemetry treats an empty variable as unset, and
/// its keywords as having no case.
fn read(names: &[impl AsRef<str>]) -> Option<(String, String)> {
    names.iter().map(AsRef::as_ref).find_map(|name| {
        let value = env::var_os(name)?.to_string_lossy().trim().to_ascii_lowercase();
        (!value.is_empty()).then(|| (name.to_owned(), value))
    })
}

fn otlp(setting: &str) -> [String; 2] {
    ["OTEL_EXPORTER_OTLP_TRACES", "OTEL_EXPORTER_OTLP"].map(|prefix| format!("{prefix}_{setting}"))
}
