//! One admission queue for all replicas.

use holdfast_tests::{Answer, Signal, Stack, eventually, signal, text, until};
use reqwest::Method;
use serde_json::{Value, json};

use super::{agent_has, events_of, output_is, with_double};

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

#[tokio::test]
async fn a_session_runs_one_task_at_a_time_and_holds_up_no_other() {
    let (double, _stack, ann) = with_double("").await;
    let session = ann.new_session().await;
    let [first, second, third] = [
        ann.submit(&session, "first").await,
        ann.submit(&session, "second").await,
        ann.submit(&session, "third").await,
    ];
    ann.submit(&ann.new_session().await, "elsewhere").await;
    agent_has(&double, "elsewhere").await;
    agent_has(&double, "first").await;
    assert_eq!(ann.task(&second).await["status"], "queued");

    double.finish("first");
    ann.task_ends(&first, "completed").await;
    agent_has(&double, "second").await;
    assert_eq!((&ann.task(&third).await["status"], double.prompts().len()), (&json!("queued"), 3));
}

#[tokio::test]
async fn a_task_that_waits_too_long_fails_and_never_reaches_the_agent() {
    let (double, _stack, ann) = with_double("tasks.queue_wait = '1s'").await;
    let session = ann.new_session().await;
    let (_endless, waiting) = (ann.submit(&session, "endless").await, ann.submit(&session, "waiting").await);
    agent_has(&double, "endless").await;
    assert_eq!(ann.task_ends(&waiting, "failed").await["code"], "queue_timeout");
    assert_eq!(double.prompts(), ["endless"]);
}

#[tokio::test]
async fn a_runner_that_was_frozen_past_its_lock_changes_nothing() {
    let (double, stack, ann) = with_double("").await;
    let task = ann.submit(&ann.new_session().await, "job").await;
    agent_has(&double, "job").await;
    double.say("job", "one");
    output_is(&ann, &task, "one").await;

    let stale = stack.pids("task-runner")[0];
    signal(stale, Signal::STOP);
    double.say("job", " two");
    let _successor = stack.replica("task-runner", "tasks").await;
    output_is(&ann, &task, "one two").await;
    signal(stale, Signal::CONT);
    double.say("job", " three");
    double.finish("job");

    assert_eq!(ann.task_ends(&task, "completed").await["output"], "one two three");
    let events = events_of(&ann, &task).await;
    assert_eq!(
        events.iter().filter_map(|event| event["data"]["text"].as_str()).collect::<String>(),
        "one two three"
    );
    assert_eq!(double.prompts(), ["job"]);
}

#[tokio::test]
async fn a_task_that_finished_while_no_runner_was_up_is_not_failed_for_its_deadline() {
    let (double, stack, ann) = with_double("").await;
    let task = ann.submit(&ann.new_session().await, "job").await;
    agent_has(&double, "job").await;
    double.say("job", "begun");
    output_is(&ann, &task, "begun").await;

    let a_day_passes =
        "UPDATE tasks SET state = jsonb_set(state, '{run,accepted_at}', to_jsonb(now() - interval '1 day'))
                        WHERE id = $1::uuid";
    stack
        .without("task-runner", async {
            double.finish("job");
            stack.update_row(&task, a_day_passes).await;
        })
        .await;
    ann.task_ends(&task, "completed").await;
}
