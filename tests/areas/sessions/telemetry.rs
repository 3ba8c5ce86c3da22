use std::collections::BTreeSet;

use futures_util::{SinkExt, StreamExt};
use holdfast_tests::{Answer, Process, Stack, binary, text, until, within};
use reqwest::Method;
use serde_json::json;
use tokio_tungstenite::tungstenite::Message;

use crate::{
    apps::network::{Flow, Valve},
    deploy::collector::Collector,
};

async fn exporting_to(endpoint: String) -> Stack {
    Stack::start_with(1, "", move |_| {
        let mut command = Process::command(binary("holdfast"));
        command.env("OTEL_EXPORTER_OTLP_ENDPOINT", &endpoint);
        command.envs([("OTEL_BSP_SCHEDULE_DELAY", "100"), ("OTEL_METRIC_EXPORT_INTERVAL", "200")]);
        command
    })
    .await
}

#[tokio::test]
async fn traces_cross_nats_and_the_outbox_and_metrics_arrive_with_no_secret() {
    let Collector { port, received } = Collector::start("127.0.0.1").await;
    let mut stack = exporting_to(format!("http://127.0.0.1:{port}")).await;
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
    // Every service relays the outbox, and any may be first.
    until("a trace through the outbox", async || {
        let received = received.lock();
        let relayed = |by| received.trace_with(&[&reporting[..], &[(by, "log append")]].concat()).is_some();
        received.services().into_iter().any(relayed)
    })
    .await;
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
async fn a_dead_collector_stops_nothing_and_is_named_once() {
    let (collector, network) = (Collector::start("127.0.0.1").await, Valve::new().await);
    network.lead_to(&format!("127.0.0.1:{}", collector.port));
    network.set(Flow::Held);
    let stack = exporting_to(network.url.clone()).await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let publishes_until = async |words: &str| {
        let lines = ["traces", "metrics"].map(|signal| format!("{signal} {words}"));
        until(words, async || {
            ann.publish(&session, json!(1)).await;
            lines.iter().all(|line| stack.log("ws-gateway").contains(line))
        })
        .await;
    };

    ann.publish(&session, json!("while it hangs")).await;
    network.set(Flow::Refused);
    publishes_until("are not reaching the collector").await;
    network.set(Flow::Open);
    publishes_until("reach the collector again").await;
    assert_eq!(stack.log("ws-gateway").matches("are not reaching the collector").count(), 2);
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
    while families != BTreeSet::from(["call", "event", "live", "log", "work"].map(String::from)) {
        let message = within("a message", messages.next()).await.unwrap();
        assert!(
            message.headers.is_some_and(|headers| headers.get("traceparent").is_some()),
            "{}",
            message.subject
        );
        families.insert(message.subject.split('.').nth(1).unwrap().to_owned());
    }
}
