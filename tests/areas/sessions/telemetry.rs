use std::{collections::BTreeSet, sync::Arc};

use axum::{Router, body::Bytes, routing::post};
use futures_util::{SinkExt, StreamExt};
use holdfast_tests::{Answer, Process, Stack, binary, text, until, within};
use opentelemetry_proto::tonic::{
    collector::{metrics::v1::ExportMetricsServiceRequest, trace::v1::ExportTraceServiceRequest},
    common::v1::any_value::Value::StringValue,
};
use parking_lot::Mutex;
use prost::Message as _;
use reqwest::Method;
use serde_json::json;
use tokio_tungstenite::tungstenite::Message;

#[derive(Default)]
struct Received {
    /// Trace id, service and name.
    spans: Vec<(Vec<u8>, String, String)>,
    metrics: BTreeSet<String>,
    raw: Vec<u8>,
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
            self.spans.extend(spans.map(|span| (span.trace_id, service.clone(), span.name)));
        }
    }

    fn add_metrics(&mut self, body: Bytes) {
        let scopes = ExportMetricsServiceRequest::decode(body)
            .unwrap()
            .resource_metrics
            .into_iter()
            .flat_map(|it| it.scope_metrics);
        self.metrics.extend(scopes.flat_map(|scope| scope.metrics).map(|metric| metric.name));
    }

    /// The id of a trace that has all of these spans.
    fn trace_with(&self, wanted: &[(&str, &str)]) -> Option<Vec<u8>> {
        let has = |trace: &Vec<u8>, (service, name): &(&str, &str)| {
            self.spans.contains(&(trace.clone(), (*service).into(), (*name).into()))
        };
        self.spans.iter().map(|span| span.0.clone()).find(|trace| wanted.iter().all(|span| has(trace, span)))
    }
}

#[tokio::test]
async fn traces_cross_nats_and_the_outbox_and_metrics_arrive_with_no_secret() {
    let received = Arc::new(Mutex::new(Received::default()));
    let (for_spans, for_metrics) = (received.clone(), received.clone());
    let collector = Router::new()
        .route("/v1/traces", post(async move |body| for_spans.lock().add_spans(body)))
        .route("/v1/metrics", post(async move |body| for_metrics.lock().add_metrics(body)));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, collector).into_future());

    let mut stack = Stack::start_with(1, "", move |_| {
        let mut command = Process::command(binary("holdfast"));
        command.env("OTEL_EXPORTER_OTLP_ENDPOINT", &endpoint);
        command.envs([("OTEL_BSP_SCHEDULE_DELAY", "100"), ("OTEL_METRIC_EXPORT_INTERVAL", "200")]);
        command
    })
    .await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let ticket = text(&ann.post(&format!("/sessions/{session}/tickets"), json!({})).await.ok()["ticket"]);
    let mut socket = ann.connect_with(&session, &format!("ticket={ticket}")).await.unwrap();
    let publish = ann
        .request(Method::POST, &format!("/sessions/{session}/events"))
        .json(&json!({ "data": "private words" }));
    Answer::to(publish.header("traceparent", format!("00-{}-{}-01", "ab".repeat(16), "cd".repeat(8))))
        .await
        .ok();
    socket.data().await;
    socket.close(1000).await;

    let publishing = [("ws-gateway", "POST /api/v1/sessions/{session}/events"), ("ws-gateway", "log append")];
    until("the caller's trace", async || received.lock().trace_with(&publishing) == Some(vec![0xab; 16]))
        .await;
    let reporting = [
        ("ws-gateway", "enqueue link-reports"),
        ("heartbeat", "record links"),
        ("heartbeat", "postgres commit"),
    ];
    // Either service may be the one that relays.
    let relayed =
        |by| received.lock().trace_with(&[&reporting[..], &[(by, "log append")]].concat()).is_some();
    until("a trace through two services", async || relayed("heartbeat") || relayed("ws-gateway")).await;
    for metric in ["holdfast.links", "holdfast.publishes", "holdfast.disconnects"] {
        until(metric, async || received.lock().metrics.contains(metric)).await;
    }

    stack.up.signal(holdfast_tests::Signal::TERM);
    stack.up.exit().await;
    let told = String::from_utf8_lossy(&received.lock().raw).into_owned()
        + &stack.log("ws-gateway")
        + &stack.log("heartbeat");
    for secret in [&ann.token, &ticket, "private words"] {
        assert!(!told.contains(secret));
    }
}

#[tokio::test]
async fn every_nats_message_carries_trace_context() {
    let stack = Stack::start(1, "").await;
    let nats = stack.nats().await;
    let mut messages = nats.subscribe("holdfast.>").await.unwrap();
    // A round trip, after which the server has the subscription.
    async_nats::jetstream::new(nats.clone()).get_stream("HOLDFAST_LOG").await.unwrap();

    let ann = stack.user("ann").await;
    let mut socket = ann.connect(&ann.new_session().await).await;
    socket.ask(json!({ "type": "publish", "id": "k", "data": 1 })).await;
    socket.raw.send(Message::binary(vec![1])).await.unwrap();

    let mut families = BTreeSet::new();
    while families != BTreeSet::from(["call", "live", "log", "work"].map(String::from)) {
        let message = within("a message", messages.next()).await.unwrap();
        assert!(
            message.headers.is_some_and(|headers| headers.get("traceparent").is_some()),
            "{}",
            message.subject
        );
        families.insert(message.subject.split('.').nth(1).unwrap().to_owned());
    }
}
