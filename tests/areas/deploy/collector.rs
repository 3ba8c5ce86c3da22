//! An OTLP receiver, over HTTP and gRPC.

use std::{
    collections::BTreeSet,
    io::Read,
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    Router,
    body::{Body, Bytes},
    http::{HeaderMap, HeaderName, HeaderValue},
    routing::post,
};
use holdfast_tests::PATIENCE;
use http_body_util::{BodyExt, Full};
use opentelemetry_proto::tonic::{
    collector::{metrics::v1::ExportMetricsServiceRequest, trace::v1::ExportTraceServiceRequest},
    common::v1::any_value::Value::StringValue,
    resource::v1::Resource,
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
    /// The `service.name` and `service.instance.id` of each process that has sent metrics.
    pub instances: BTreeSet<(String, String)>,
    pub uncompressed_requests: usize,
    pub raw: Vec<u8>,
}

impl Collector {
    pub async fn start(address: &str) -> Self {
        let received = Arc::new(Mutex::new(Received::default()));
        let mut routes = Router::new();
        let signals = [
            ("traces", "trace.v1.TraceService", Received::add_spans as fn(&mut Received, Bytes)),
            ("metrics", "metrics.v1.MetricsService", Received::add_metrics),
        ];
        for (signal, service, add) in signals {
            let (by_http, by_grpc) = (received.clone(), received.clone());
            let http = async move |headers: HeaderMap, body: Bytes| {
                let body = by_http
                    .lock()
                    .inflate(body, headers.get("content-encoding").is_some_and(|it| it == "gzip"));
                add(&mut by_http.lock(), body);
            };
            let grpc = async move |framed: Bytes| {
                let body = by_grpc.lock().inflate(framed.slice(5..), framed[0] == 1);
                add(&mut by_grpc.lock(), body);
                ([("content-type", "application/grpc")], empty_grpc_answer())
            };
            routes = routes
                .route(&format!("/v1/{signal}"), post(http))
                .route(&format!("/opentelemetry.proto.collector.{service}/Export"), post(grpc));
        }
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

fn empty_grpc_answer() -> Body {
    let ok = HeaderMap::from_iter([(HeaderName::from_static("grpc-status"), HeaderValue::from_static("0"))]);
    Body::new(Full::new(Bytes::from_static(&[0; 5])).with_trailers(async { Some(Ok(ok)) }))
}

fn attribute(resource: &Option<Resource>, key: &str) -> String {
    let found = resource.iter().flat_map(|resource| &resource.attributes).find(|it| it.key == key);
    match found.and_then(|it| it.value.clone()?.value) {
        Some(StringValue(text)) => text,
        _ => String::new(),
    }
}

impl Received {
    fn inflate(&mut self, body: Bytes, is_gzip: bool) -> Bytes {
        if !is_gzip {
            self.uncompressed_requests += 1;
            return body;
        }
        let mut plain = Vec::new();
        flate2::read::GzDecoder::new(&*body).read_to_end(&mut plain).unwrap();
        plain.into()
    }

    fn add_spans(&mut self, body: Bytes) {
        self.raw.extend(&body);
        for of_service in ExportTraceServiceRequest::decode(body).unwrap().resource_spans {
            let service = attribute(&of_service.resource, "service.name");
            let spans = of_service.scope_spans.into_iter().flat_map(|scope| scope.spans);
            self.spans.extend(spans.map(|span| (service.clone(), span)));
        }
    }

    fn add_metrics(&mut self, body: Bytes) {
        self.raw.extend(&body);
        for sent in ExportMetricsServiceRequest::decode(body).unwrap().resource_metrics {
            self.instances.insert(
                ["service.name", "service.instance.id"].map(|key| attribute(&sent.resource, key)).into(),
            );
            let metrics = sent.scope_metrics.into_iter().flat_map(|scope| scope.metrics);
            self.metrics.extend(metrics.map(|metric| metric.name));
        }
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
