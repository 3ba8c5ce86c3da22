//! One admission queue for all replicas.

use holdfast_tests::{Answer, Signal, Stack, eventually, text, until};
use reqwest::Method;
use serde_json::{Value, json};

use super::{events_of, with_double};

/// `finish` lets the agent finish the task whose prompt is `job NN`.
pub async fn thirty_tasks(stack: &Stack, finish: impl AsyncFn(usize)) {
    let (ann, second) = (stack.user("ann").await, stack.replica("task-runner", "tasks").await);
    let mut tasks = Vec::new();
    for n in 0..30 {
        let api = ann.via(n % stack.info.gateways.len());
        let answer = api
            .post(
                &format!("/sessions/{}/tasks", api.new_session().await),
                json!({ "prompt": format!("job {n:02}") }),
            )
            .await;
        match n {
            0..25 => tasks.push(text(&answer.ok()["id"])),
            _ => assert_eq!(answer.refusal(), (429, "queue_full")),
        }
    }
    let places = async |done: usize| {
        let mut places = Vec::new();
        for task in &tasks[done..] {
            let task = ann.task(task).await;
            places.push(json!([task["status"], task["position"]]));
        }
        let expected = (0..places.len())
            .map(|n| if n < 5 { json!(["running", null]) } else { json!(["queued", n - 4]) });
        assert_eq!(places, Vec::from_iter(expected));
    };
    places(0).await;

    second.signal(Signal::KILL);
    for victim in ["task-runner", "postgres", "ws-gateway"] {
        stack.crash(victim, 0).await;
    }
    let _second = stack.replica("task-runner", "tasks").await;
    for (n, task) in tasks.iter().enumerate() {
        places(n).await;
        finish(n).await;
        ann.task_ends(task, "completed").await;
    }
    let positions: Vec<Value> = events_of(&ann, &tasks[24])
        .await
        .iter()
        .filter_map(|event| event["data"].get("position").cloned())
        .collect();
    assert_eq!(positions, Vec::from_iter((1..=20).rev().map(Value::from).chain([Value::Null, Value::Null])));
}

#[tokio::test]
async fn of_thirty_tasks_five_run_twenty_wait_in_order_and_five_are_refused() {
    let (double, stack, _) = with_double("").await;
    let finish = async |n: usize| {
        until("a full lane", async || double.running().len() == 5.min(25 - n)).await;
        double.finish(&format!("job {n:02}"));
    };
    thirty_tasks(&stack, finish).await;
    let mut executed = double.prompts();
    executed[..5].sort();
    assert_eq!(executed, Vec::from_iter((0..25).map(|n| format!("job {n:02}"))));
}

#[tokio::test]
async fn a_burst_over_two_gateways_fills_the_lane_exactly() {
    let (_double, _stack, ann) = with_double("").await;
    let mut paths = Vec::new();
    for _ in 0..30 {
        paths.push(format!("/sessions/{}/tasks", ann.new_session().await));
    }
    // Admission takes them one by one, so on a busy machine the last are told to come again.
    let submit = async |n: usize| {
        eventually("a verdict", async || {
            let request = ann.via(n % 2).request(Method::POST, &paths[n]).header("Idempotency-Key", n);
            Some(Answer::to(request.json(&json!({ "prompt": "job" }))).await).filter(|it| it.status != 503)
        })
        .await
    };
    let answers = futures_util::future::join_all((0..30).map(submit)).await;
    let (taken, refused): (Vec<_>, Vec<_>) = answers.iter().partition(|it| it.status == 201);
    assert_eq!(Vec::from_iter(refused.iter().map(|it| it.refusal())), [(429, "queue_full"); 5]);
    let mut positions: Vec<u64> = taken.iter().map(|it| it.body["position"].as_u64().unwrap_or(0)).collect();
    positions.sort_unstable();
    assert_eq!(positions, Vec::from_iter([0; 5].into_iter().chain(1..=20)));
}
