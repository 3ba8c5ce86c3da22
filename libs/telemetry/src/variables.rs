//! The `OTEL_*` variables of the specification: what the SDK leaves to us, and which have no effect.

use std::env;

use opentelemetry::KeyValue;
use opentelemetry_sdk::{
    Resource,
    resource::{EnvResourceDetector, TelemetryResourceDetector},
    trace::TracerProviderBuilder,
};
use uuid::Uuid;

/// Each name without `OTEL_`, and its values if there are few. An exporter's may also name a signal.
const OBEYED: &[(&str, &[&str])] = &[
    ("ATTRIBUTE_COUNT_LIMIT", &[]),
    ("BSP_MAX_EXPORT_BATCH_SIZE", &[]),
    ("BSP_MAX_QUEUE_SIZE", &[]),
    ("BSP_SCHEDULE_DELAY", &[]),
    ("EVENT_ATTRIBUTE_COUNT_LIMIT", &[]),
    ("EXPORTER_OTLP_CERTIFICATE", &[]),
    ("EXPORTER_OTLP_CLIENT_CERTIFICATE", &[]),
    ("EXPORTER_OTLP_CLIENT_KEY", &[]),
    ("EXPORTER_OTLP_COMPRESSION", &["gzip", "none"]),
    ("EXPORTER_OTLP_ENDPOINT", &[]),
    ("EXPORTER_OTLP_HEADERS", &[]),
    ("EXPORTER_OTLP_INSECURE", &["true", "false"]),
    ("EXPORTER_OTLP_PROTOCOL", &["http/protobuf", "grpc"]),
    ("EXPORTER_OTLP_TEMPORALITY_PREFERENCE", &["cumulative", "delta", "lowmemory"]),
    ("EXPORTER_OTLP_TIMEOUT", &[]),
    ("LINK_ATTRIBUTE_COUNT_LIMIT", &[]),
    ("LOGS_EXPORTER", &["none"]),
    ("METRICS_EXPORTER", &["otlp", "prometheus", "none"]),
    ("METRIC_EXPORT_INTERVAL", &[]),
    ("PROPAGATORS", &["tracecontext"]),
    ("RESOURCE_ATTRIBUTES", &[]),
    ("SDK_DISABLED", &["true", "false"]),
    ("SERVICE_NAME", &[]),
    ("SPAN_ATTRIBUTE_COUNT_LIMIT", &[]),
    ("SPAN_EVENT_COUNT_LIMIT", &[]),
    ("SPAN_LINK_COUNT_LIMIT", &[]),
    ("TRACES_EXPORTER", &["otlp", "none"]),
    ("TRACES_SAMPLER", SAMPLERS),
    ("TRACES_SAMPLER_ARG", &[]),
];
const SAMPLERS: &[&str] = &[
    "always_on",
    "always_off",
    "traceidratio",
    "parentbased_always_on",
    "parentbased_always_off",
    "parentbased_traceidratio",
];

pub fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

/// `OTEL_EXPORTER_OTLP_{signal}_{key}`, or else the one for all signals; with the name that it had.
pub fn of_exporter(signal: &str, key: &str) -> Option<(String, String)> {
    let names = [format!("OTEL_EXPORTER_OTLP_{signal}_{key}"), format!("OTEL_EXPORTER_OTLP_{key}")];
    names.into_iter().find_map(|name| variable(&name).map(|value| (name, value)))
}

/// Nothing is sent anywhere unless an endpoint or the exporter is named.
pub fn is_exported(signal: &str) -> bool {
    if variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true")) {
        return false;
    }
    match variable(&format!("OTEL_{signal}_EXPORTER")) {
        Some(exporters) => exporters.split(',').any(|exporter| exporter.trim().eq_ignore_ascii_case("otlp")),
        None => of_exporter(signal, "ENDPOINT").is_some(),
    }
}

/// Later attributes replace earlier ones.
pub fn resource(service: &'static str) -> Resource {
    Resource::builder_empty()
        .with_service_name(service)
        .with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")))
        // Without it, replicas write to the same series.
        .with_attribute(KeyValue::new("service.instance.id", Uuid::new_v4().to_string()))
        .with_detectors(&[Box::new(TelemetryResourceDetector), Box::new(EnvResourceDetector::new())])
        .with_attributes(variable("OTEL_SERVICE_NAME").map(|name| KeyValue::new("service.name", name)))
        .build()
}

pub fn with_attribute_limits(mut tracer: TracerProviderBuilder) -> TracerProviderBuilder {
    let limit = |of: &str| {
        let text = variable(&format!("OTEL_{of}_ATTRIBUTE_COUNT_LIMIT"));
        text.or_else(|| variable("OTEL_ATTRIBUTE_COUNT_LIMIT"))?.parse().ok()
    };
    if let Some(most) = limit("SPAN") {
        tracer = tracer.with_max_attributes_per_span(most);
    }
    if let Some(most) = limit("EVENT") {
        tracer = tracer.with_max_attributes_per_event(most);
    }
    if let Some(most) = limit("LINK") {
        tracer = tracer.with_max_attributes_per_link(most);
    }
    tracer
}

/// The SDK passes over these in silence. Values are never quoted, since headers hold keys.
pub fn warn_of_ignored() {
    for (name, value) in env::vars_os() {
        if let Some(complaint) = complaint(&name.to_string_lossy(), &value.to_string_lossy()) {
            tracing::warn!("{complaint}");
        }
    }
}

fn complaint(name: &str, value: &str) -> Option<String> {
    let key = name.strip_prefix("OTEL_").filter(|_| !value.is_empty())?;
    let key = key.replace("OTLP_TRACES_", "OTLP_").replace("OTLP_METRICS_", "OTLP_");
    let Some((_, known)) = OBEYED.iter().find(|(obeyed, _)| *obeyed == key) else {
        return Some(format!("{name} has no effect"));
    };
    let is_known = |part: &str| known.iter().any(|it| it.eq_ignore_ascii_case(part.trim()));
    (!known.is_empty() && !value.split(',').all(is_known))
        .then(|| format!("{name} has a value with no effect; it takes {}", known.join(", ")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_has_no_effect_is_named_and_not_quoted() {
        for (name, value) in [
            ("PATH", "/bin"),
            ("OTEL_CONFIG_FILE", ""),
            ("OTEL_EXPORTER_OTLP_TRACES_COMPRESSION", "GZIP"),
            ("OTEL_METRICS_EXPORTER", "otlp, prometheus"),
        ] {
            assert_eq!(complaint(name, value), None);
        }
        for (name, value) in [
            ("OTEL_EXPORTER_OTLP_LOGS_HEADERS", "key=secret"),
            ("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json"),
            ("OTEL_PROPAGATORS", "tracecontext,b3"),
        ] {
            assert!(
                complaint(name, value).is_some_and(|it| it.contains(name) && !it.contains(value)),
                "{name}"
            );
        }
    }
}
