//! An OTLP receiver.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{Router, body::Bytes, routing::post};
use holdfast_tests::PATIENCE;
use opentelemetry_proto::tonic::{
    collector::{metrics::v1::ExportMetricsServiceRequest, trace::v1::ExportTraceServiceRequest},
    common::v1::any_value::Value::StringValue,
    trace::v1::Span,
};
use parking_lot::Mutex;
use prost::Message;

pub struct Collector {
    pub port: u16,
    pub received: Arc<Mutex<Received>>,
}

#[derive(Default)]
pub struct Received {
    /// Each with its service.
    spans: Vec<(String, Span)>,
    pub metrics: BTreeSet<String>,
    pub raw: Vec<u8>,
}

impl Collector {
    pub async fn start(address: &str) -> Self {
        let received = Arc::new(Mutex::new(Received::default()));
        let (for_spans, for_metrics) = (received.clone(), received.clone());
        let routes = Router::new()
            .route("/v1/traces", post(async move |body| for_spans.lock().add_spans(body)))
            .route("/v1/metrics", post(async move |body| for_metrics.lock().add_metrics(body)));
        let listener = tokio::net::TcpListener::bind((address, 0)).await.unwrap();
        let port = listener.local_addr().unwrap().port();
        tokio::spawn(axum::serve(listener, routes).into_future());
        Self { port, received }
    }

    /// Waits for [`Received::trace_with`]. A failure shows how far up each span's parents go.
    pub async fn gets_trace_with(&self, wanted: &[(&str, &str)]) {
        let deadline = Instant::now() + PATIENCE;
        while self.received.lock().trace_with(wanted).is_none() {
            if Instant::now() > deadline {
                let received = self.received.lock();
                let describe = |root: &Span| format!("{} in {}", root.name, hex::encode(&root.trace_id));
                let roots =
                    wanted.iter().map(|it| (it, BTreeSet::from_iter(received.roots_of(it).map(describe))));
                panic!("no trace has all these spans, whose roots are {:#?}", Vec::from_iter(roots));
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
}

impl Received {
    fn add_spans(&mut self, body: Bytes) {
        self.raw.extend(&body);
        for of_service in ExportTraceServiceRequest::decode(body).unwrap().resource_spans {
            let name =
                of_service.resource.unwrap().attributes.into_iter().find(|it| it.key == "service.name");
            let Some(StringValue(service)) = name.unwrap().value.unwrap().value else {
                panic!("no service name")
            };
            let spans = of_service.scope_spans.into_iter().flat_map(|scope| scope.spans);
            self.spans.extend(spans.map(|span| (service.clone(), span)));
        }
    }

    fn add_metrics(&mut self, body: Bytes) {
        self.raw.extend(&body);
        let scopes = ExportMetricsServiceRequest::decode(body)
            .unwrap()
            .resource_metrics
            .into_iter()
            .flat_map(|it| it.scope_metrics);
        self.metrics.extend(scopes.flat_map(|scope| scope.metrics).map(|metric| metric.name));
    }

    pub fn services(&self) -> BTreeSet<&str> {
        self.spans.iter().map(|(service, _)| service.as_str()).collect()
    }

    /// The id of a trace in which all of these, each a service and a name, descend from one span.
    pub fn trace_with(&self, wanted: &[(&str, &str)]) -> Option<Vec<u8>> {
        let roots = |it| BTreeSet::from_iter(self.roots_of(it).map(|root| (&root.trace_id, &root.span_id)));
        let shared = wanted.iter().map(roots).reduce(|all, these| &all & &these)?;
        shared.first().map(|(trace, _)| trace.to_vec())
    }

    fn roots_of(&self, &(service, name): &(&str, &str)) -> impl Iterator<Item = &Span> {
        let matching = self.spans.iter().filter(move |(by, span)| by == service && span.name == name);
        matching.map(|(_, span)| self.root_of(span))
    }

    fn root_of<'a>(&'a self, span: &'a Span) -> &'a Span {
        let parent = self.spans.iter().find(|(_, other)| other.span_id == span.parent_span_id);
        parent.map_or(span, |(_, parent)| self.root_of(parent))
    }
}
