//! Logs to standard error, traces and metrics by OTLP under the standard `OTEL_*` variables, and
//! the same metrics for Prometheus.

mod failure_log;
mod json;
mod otlp;
pub mod trace;
mod variables;
mod watched;

use std::{io::IsTerminal, sync::LazyLock, time::Duration};

use anyhow::Context;
use opentelemetry::{
    global,
    metrics::{Counter, Histogram, Meter},
    trace::TracerProvider,
};
use opentelemetry_sdk::{metrics::SdkMeterProvider, trace::SdkTracerProvider};
use tracing::{Level, Metadata, subscriber::Interest};
use tracing_subscriber::{
    EnvFilter, Layer, filter::dynamic_filter_fn, layer::SubscriberExt, util::SubscriberInitExt,
};

pub use self::failure_log::FailureLog;
use self::{
    variables::{is_exported, variable},
    watched::Watched,
};

/// All that a dead collector can add to a shutdown.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);
/// At `info` and below, these libraries narrate each connection attempt.
const DEFAULT_LOG_FILTER: &str = "info,async_nats=off,sqlx=warn";

static PROMETHEUS: LazyLock<prometheus::Registry> = LazyLock::new(prometheus::Registry::new);
static EXPORTS_TRACES: LazyLock<bool> = LazyLock::new(|| is_exported("TRACES"));

pub struct Telemetry {
    tracer: SdkTracerProvider,
    meter: SdkMeterProvider,
}

/// For the hottest path, where spans that nobody collects are worth leaving out.
pub fn exports_traces() -> bool {
    *EXPORTS_TRACES
}

pub fn meter() -> Meter {
    global::meter("holdfast")
}

pub fn counter(name: &'static str, description: &'static str) -> Counter<u64> {
    meter().u64_counter(name).with_description(description).build()
}

/// A histogram of how long something took.
pub fn seconds(name: &'static str, description: &'static str) -> Histogram<f64> {
    let bounds = vec![0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 300.0];
    meter().f64_histogram(name).with_description(description).with_unit("s").with_boundaries(bounds).build()
}

/// Every metric, in Prometheus's text format.
pub fn prometheus_text() -> String {
    prometheus::TextEncoder::new().encode_to_string(&PROMETHEUS.gather()).unwrap_or_default()
}

pub fn start(service: &'static str, json_logs: bool) -> anyhow::Result<Telemetry> {
    let resource = variables::resource(service);

    // Spans get their ids even with no exporter, so that a caller's trace passes through.
    let mut tracer =
        variables::with_attribute_limits(SdkTracerProvider::builder()).with_resource(resource.clone());
    if exports_traces() {
        let exporter = otlp::spans().context("OTLP traces")?;
        tracer = tracer.with_batch_exporter(Watched::new("traces", exporter));
    }
    let scraped = opentelemetry_prometheus::exporter()
        .with_registry(PROMETHEUS.clone())
        .scope_info_enabled(false)
        .build()?;
    let mut meter = SdkMeterProvider::builder().with_resource(resource).with_reader(scraped);
    if is_exported("METRICS") {
        let exporter = otlp::metrics().context("OTLP metrics")?;
        meter = meter.with_periodic_exporter(Watched::new("metrics", exporter));
    }
    let telemetry = Telemetry { tracer: tracer.build(), meter: meter.build() };
    global::set_meter_provider(telemetry.meter.clone());

    let text = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .with_target(false);
    let logs = if json_logs { json::JsonLogs { service }.boxed() } else { text.boxed() }
        .with_filter(EnvFilter::new(variable("RUST_LOG").as_deref().unwrap_or(DEFAULT_LOG_FILTER)));
    // Only our own spans: a library's may hold a URL or a payload, and the exporter's would feed themselves.
    let is_ours = move |span: &Metadata| {
        let from = span.target().split("::").next().unwrap_or_default();
        *span.level() <= Level::INFO && (from.starts_with("holdfast") || from.bytes().eq(crate_name(service)))
    };
    // Never "always": after a library has only asked whether it may log, such a line would be judged
    // by the answer to that question, and lost.
    let ours = dynamic_filter_fn(move |span, _| is_ours(span))
        .with_callsite_filter(
            move |span| if is_ours(span) { Interest::sometimes() } else { Interest::never() },
        )
        .with_max_level_hint(Level::INFO);
    let spans = tracing_opentelemetry::layer()
        .with_tracer(telemetry.tracer.tracer("holdfast"))
        .with_location(false)
        .with_threads(false)
        .with_tracked_inactivity(false)
        .with_filter(ours);
    tracing_subscriber::registry().with(logs).with(spans).try_init()?;
    variables::warn_of_ignored();
    Ok(telemetry)
}

impl Telemetry {
    pub fn flush(self) {
        let (done, flushed) = std::sync::mpsc::channel();
        std::thread::spawn(move || {
            let _ = (self.tracer.shutdown(), self.meter.shutdown(), done.send(()));
        });
        let _ = flushed.recv_timeout(FLUSH_TIMEOUT);
    }
}

fn crate_name(service: &str) -> impl Iterator<Item = u8> {
    service.bytes().map(|byte| if byte == b'-' { b'_' } else { byte })
}
