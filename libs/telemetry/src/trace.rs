//! W3C trace context, for wherever work is handed on.

use std::collections::HashMap;

use opentelemetry::propagation::TextMapPropagator;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

pub const TRACEPARENT: &str = "traceparent";

/// The `traceparent` that makes later work a child of the current span.
pub fn current() -> Option<String> {
    let mut fields = HashMap::new();
    TraceContextPropagator::new().inject_context(&Span::current().context(), &mut fields);
    fields.remove(TRACEPARENT)
}

/// Makes a span that has not been entered yet a child of `traceparent`.
pub fn child_of(traceparent: Option<&str>, span: Span) -> Span {
    if let Some(traceparent) = traceparent {
        let fields = HashMap::from([(TRACEPARENT.to_owned(), traceparent.to_owned())]);
        // This fails only for a span that is switched off, which needs no parent.
        let _ = span.set_parent(TraceContextPropagator::new().extract(&fields));
    }
    span
}
