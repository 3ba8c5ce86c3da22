//! A failure that the product works around still leaves a line in the log, and a metric.

use holdfast_tests::{Api, Counter, Engine, Stack, free_port, until};
use serde_json::json;

/// Waits until the gateway's metric of that name is as `wanted`.
async fn metric(port: u16, name: &str, wanted: impl Fn(f64) -> bool) {
    until(name, async || {
        let page = Api::http().get(format!("http://127.0.0.1:{port}/metrics")).send().await.unwrap();
        let page = page.text().await.unwrap();
        let mut values = page.lines().filter(|line| line.starts_with(name));
        values.any(|line| wanted(line.rsplit(' ').next().unwrap().parse().unwrap()))
    })
    .await;
}

#[tokio::test]
async fn each_fresh_start_on_the_log_and_each_replay_that_has_to_wait_is_reported() {
    let (_reserved, port) = free_port();
    let settings = format!("gateway = {{ metrics_listen = '127.0.0.1:{port}' }}");
    let stack = Stack::start(1, &settings).await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let mut open = ann.connect(&session).await;
    let cursor = ann.publish(&session, json!("seen")).await;
    open.data().await;

    for round in 1..=2 {
        ann.publish(&session, json!(round)).await;
        open.data().await;
        let mut link = stack
            .without("nats", async {
                let link = ann.resume(&session, &cursor).await;
                metric(port, "holdfast_catch_up_failures_total", |count| count >= f64::from(round)).await;
                link
            })
            .await;
        assert_eq!(link.data().await, 1);
        assert!(stack.log("ws-gateway").contains(&link.link));
        metric(port, "holdfast_consumer_restarts_total", |count| count >= f64::from(round)).await;
    }
    assert!(stack.log("ws-gateway").matches("following the log afresh").count() >= 2);
}

#[tokio::test]
async fn delivery_lag_grows_while_a_gateway_cannot_read_and_then_returns_to_zero() {
    let (_reserved, port) = free_port();
    let stack = Stack::start(1, &format!("gateway.metrics_listen = '127.0.0.1:{port}'")).await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let mut link = ann.connect(&session).await;

    let nats = stack.pids("nats")[0];
    holdfast_tests::signal(nats, holdfast_tests::Signal::STOP);
    metric(port, "holdfast_delivery_lag_seconds", |lag| lag > 1.0).await;
    holdfast_tests::signal(nats, holdfast_tests::Signal::CONT);
    ann.publish(&session, json!("late")).await;
    assert_eq!(link.data().await, "late");
    metric(port, "holdfast_delivery_lag_seconds", |lag| lag == 0.0).await;
}

#[tokio::test]
async fn a_message_wakes_its_sandbox_though_postgres_was_away_when_it_came() {
    let (_reserved, port) = free_port();
    let top = format!("gateway.metrics_listen = '127.0.0.1:{port}'");
    let stack = Stack::start(1, &Engine::Process.settings(&top, "")).await;
    let counter = Counter::create(&stack.user("ann").await).await;
    counter.is("running").await;
    let mut link = counter.api.connect_with(&counter.session, "passive=true").await.unwrap();
    counter.ask("pause").await.ok();

    stack
        .without("postgres", async {
            assert_eq!(link.ask(json!({ "type": "publish", "id": "1", "data": 1 })).await["type"], "ack");
            metric(port, "holdfast_wake_failures_total", |count| count == 1.0).await;
        })
        .await;
    counter.is("running").await;
    assert!(stack.log("ws-gateway").contains("cannot ask for a wake yet"));
}
