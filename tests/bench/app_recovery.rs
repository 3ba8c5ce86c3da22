//! How long a thousand apps take to run again, when all their links drop at once.

use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use holdfast_tests::{
    Stack, free_port,
    mentra::{Echo, PACKAGE, register},
};
use serde_json::json;

use crate::{
    figures::{median, runs},
    meter::Meter,
};

const APPS: usize = 1000;
const GRACE: Duration = Duration::from_secs(5);

pub async fn run() {
    let mut figures = Vec::new();
    for _ in 0..runs() {
        figures.push(measure().await);
    }
    println!(
        "{APPS} apps run again {:.2} s after the drop, of which 5 s is grace (runs: {figures:.2?})",
        median(figures.clone())
    );
}

async fn measure() -> f64 {
    let stack = Stack::start(1, "").await;
    let (_reserved, port) = free_port();
    let key = register(&stack, PACKAGE, &format!("http://127.0.0.1:{port}")).await;
    let mut echo = Echo::start(
        &stack.scratch(""),
        port,
        key,
        &[("QUIET", "1"), ("NODE_ENV", "production"), ("LOG_LEVEL", "silent")],
    )
    .await;
    let (ann, postgres) = (stack.user("ann@example.com").await, stack.postgres().await);
    let start = async |_| {
        let path = format!("/sessions/{}/apps/{PACKAGE}/start", ann.new_session().await);
        assert_eq!(ann.post(&path, json!({})).await.ok()["status"], "running");
    };
    stream::iter(0..APPS).for_each_concurrent(32, start).await;

    let meter = Meter::of_stack(&stack);
    let before = meter.microseconds();
    echo.kill().await;
    let dropped = Instant::now();
    echo.start_again().await;
    // None is back before its grace is over, and asking has a cost.
    tokio::time::sleep(GRACE.saturating_sub(dropped.elapsed())).await;
    let resurrected =
        "SELECT count(*) FROM apps WHERE status = 'running' AND state->>'reason' = 'resurrected'";
    while sqlx::query_scalar::<_, i64>(resurrected).fetch_one(&postgres).await.unwrap() < APPS as i64 {
        assert!(dropped.elapsed() < Duration::from_mins(2), "the apps did not come back");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    let took = dropped.elapsed().as_secs_f64();
    let node = Meter::new([("node".into(), echo.process.child.id())]).microseconds().total() / APPS as f64;
    println!(
        "  {took:.2} s; µs for each app: Holdfast {}, Node {node:.0}",
        meter.microseconds().each(&before, APPS)
    );
    echo.kill().await;
    took
}
