//! Log lines as JSON, each with the trace and the session that it belongs to.

use std::{fmt, io::Write};

use opentelemetry::trace::TraceContextExt;
use serde_json::{Map, Value};
use tracing::{
    Event, Subscriber,
    field::{Field, Visit},
    span::{Attributes, Id, Record},
};
use tracing_subscriber::{Layer, layer::Context, registry::LookupSpan};

pub struct JsonLogs {
    pub service: &'static str,
}

#[derive(Default)]
struct Fields(Map<String, Value>);

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        if !field.name().starts_with("otel.") {
            self.0.insert(field.name().into(), value.into());
        }
    }
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for JsonLogs {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        let Some(span) = context.span(id) else { return };
        let mut fields = Fields::default();
        attributes.record(&mut fields);
        span.extensions_mut().insert(fields);
    }

    fn on_record(&self, id: &Id, values: &Record<'_>, context: Context<'_, S>) {
        if let Some(span) = context.span(id)
            && let Some(fields) = span.extensions_mut().get_mut::<Fields>()
        {
            values.record(fields);
        }
    }

    fn on_event(&self, event: &Event<'_>, context: Context<'_, S>) {
        let mut fields = Fields::default();
        for span in context.event_scope(event).into_iter().flat_map(|scope| scope.from_root()) {
            fields
                .0
                .extend(span.extensions().get::<Fields>().into_iter().flat_map(|fields| fields.0.clone()));
        }
        event.record(&mut fields);
        let mut put = |name: &str, value: String| fields.0.insert(name.into(), value.into());
        put("time", chrono::Utc::now().to_rfc3339_opts(chrono::SecondsFormat::Micros, true));
        put("level", event.metadata().level().to_string());
        put("service", self.service.into());
        let trace = opentelemetry::Context::map_current(|current| current.span().span_context().clone());
        if trace.is_valid() {
            put("trace_id", trace.trace_id().to_string());
            put("span_id", trace.span_id().to_string());
        }
        // In one write, so that lines do not mix.
        let _ = std::io::stderr().write_all(format!("{}\n", Value::from(fields.0)).as_bytes());
    }
}
