use holdfast_tests::{Answer, Process, Signal, Stack, text, until};
use reqwest::Method;
use serde_json::{Value, json};

use super::{agent_has, events_of, output_is, with_double};

#[tokio::test]
async fn a_task_is_stored_before_it_is_acknowledged_and_once_for_its_key() {
    let (double, stack, ann) = with_double("").await;
    let session = ann.new_session().await;
    let submit = async |gateway| {
        let request = ann.via(gateway).request(Method::POST, &format!("/sessions/{session}/tasks"));
        Answer::to(request.header("Idempotency-Key", "k").json(&json!({ "prompt": "job" }))).await.ok()
    };
    let made = stack.without("task-runner", submit(0)).await;
    assert!(
        made["poll_after_ms"] == 2000 && made["deadline_at"].is_string() && made["budget_ms"] == 3_600_000,
        "{made}"
    );
    assert_eq!(submit(1).await["id"], made["id"]);

    let task = text(&made["id"]);
    agent_has(&double, "job").await;
    double.say("job", "answer");
    double.finish("job");
    let done = ann.task_ends(&task, "completed").await;
    assert_eq!(
        [&done["output"], &done["code"], &done["poll_after_ms"]],
        [&json!("answer"), &Value::Null, &Value::Null]
    );
    let kinds: Vec<String> = events_of(&ann, &task).await.iter().map(|event| text(&event["kind"])).collect();
    assert_eq!(kinds, ["task.created", "task.running", "task.text", "task.completed"]);

    // Unknown, and cannot tell, are different answers.
    assert_eq!(ann.get(&format!("/tasks/tsk_{}", "0".repeat(32))).await.refusal(), (404, "not_found"));
    assert_eq!(
        stack.without("postgres", ann.get(&format!("/tasks/{task}"))).await.refusal(),
        (503, "unavailable")
    );
}

#[tokio::test]
async fn a_task_can_be_cancelled_in_any_state_and_an_outcome_is_final() {
    let (double, stack, ann) = with_double("").await;
    let session = ann.new_session().await;
    let [running, queued, last] = [
        ann.submit(&session, "running").await,
        ann.submit(&session, "queued").await,
        ann.submit(&session, "last").await,
    ];
    let cancel = async |task: &str| ann.via(1).post(&format!("/tasks/{task}/cancel"), json!({})).await.ok();
    agent_has(&double, "running").await;

    assert_eq!(cancel(&queued).await["code"], "requested");
    until("the queue to close up", async || ann.task(&last).await["position"] == 1).await;
    stack
        .without("task-runner", async {
            assert_eq!(cancel(&running).await["status"], "cancelled");
            double.say("running", "too late");
        })
        .await;
    agent_has(&double, "last").await;
    assert_eq!((double.running(), &ann.task(&running).await["output"]), (vec!["last".into()], &json!("")));
    double.finish("last");
    ann.task_ends(&last, "completed").await;
    assert_eq!(cancel(&last).await["status"], "completed");

    let orphan = ann.submit(&session, "orphan").await;
    agent_has(&double, "orphan").await;
    ann.delete(&format!("/sessions/{session}")).await.ok();
    assert_eq!(stack.admin().task_ends(&orphan, "cancelled").await["code"], "session_ended");
    until("the agent to stop", async || double.running().is_empty()).await;
    assert_eq!(double.prompts(), ["running", "last", "orphan"]);
}

#[tokio::test]
async fn artifacts_are_listed_and_downloaded_and_a_missing_one_is_only_recorded() {
    let (double, _stack, ann) = with_double("").await;
    double.offer_file("out/page.html", "<script></script>");
    let request = json!({ "prompt": "job", "artifacts": ["out/page.html", "absent.pdf"] });
    let task =
        text(&ann.post(&format!("/sessions/{}/tasks", ann.new_session().await), request).await.ok()["id"]);
    agent_has(&double, "job").await;
    double.finish("job");
    ann.task_ends(&task, "completed").await;

    let listed = ann.get(&format!("/tasks/{task}/artifacts")).await.ok();
    assert_eq!(
        [&listed[0]["path"], &listed[0]["size"], &listed[1]["path"]],
        [&json!("out/page.html"), &json!(17), &json!("absent.pdf")]
    );
    assert!(listed[0]["sha256"].is_string() && listed[1]["missing"].is_string());
    let download = ann.get(&format!("/tasks/{task}/artifacts/1")).await;
    assert_eq!(download.headers["content-disposition"], "attachment");
    assert_eq!(download.ok(), "<script></script>");
    for number in ["2", "3", "x"] {
        assert_eq!(ann.get(&format!("/tasks/{task}/artifacts/{number}")).await.refusal(), (404, "not_found"));
    }
    assert_eq!(ann.task(&task).await["status"], "completed");
}

#[tokio::test]
async fn bad_tasks_are_refused_by_name_and_leave_no_trace() {
    let (_double, _stack, ann) = with_double("").await;
    let session = ann.new_session().await;
    let cases = [
        (json!({ "prompt": " \n" }), (400, "empty_prompt")),
        (json!({}), (400, "invalid_request")),
        (json!({ "prompt": "x".repeat((256 << 10) + 1) }), (413, "too_large")),
        (json!({ "prompt": "x", "agent": "nonesuch" }), (400, "unknown_agent")),
        (json!({ "prompt": "x", "artifacts": ["../secret"] }), (400, "invalid_request")),
        (json!({ "prompt": "x", "artifacts": ["/etc/passwd"] }), (400, "invalid_request")),
    ];
    for (request, refusal) in cases {
        assert_eq!(ann.post(&format!("/sessions/{session}/tasks"), request).await.refusal(), refusal);
    }
    assert_eq!(ann.get(&format!("/sessions/{session}/tasks")).await.ok()["tasks"], json!([]));

    let agentless = Stack::start(1, "").await;
    let refused = agentless.cli(&["run", "hello"]).output().unwrap();
    assert!(String::from_utf8_lossy(&refused.stderr).contains("unknown_agent"));
    assert_eq!(agentless.admin().get("/sessions").await.ok()["sessions"], json!([]));
}

#[tokio::test]
async fn holdfast_run_can_be_interrupted_and_reattached_and_fails_with_its_task() {
    let (double, stack, _) = with_double("").await;
    let mut run = Process::start(&mut stack.cli(&["run", "job"]), stack.scratch("run"));
    agent_has(&double, "job").await;
    double.say("job", "first half");
    let task = run.says("first half").await.split_whitespace().nth(1).unwrap().to_owned();
    run.signal(Signal::INT);
    assert!(!run.exit().await.success() && run.output().contains(&format!("holdfast run --attach {task}")));

    double.say("job", ", second half");
    output_is(&stack.admin(), &task, "first half, second half").await;
    assert!(stack.cli(&["tasks", "cancel", &task]).output().unwrap().status.success());
    let again = stack.cli(&["run", "--attach", &task]).output().unwrap();
    assert_eq!((again.status.code(), &again.stdout[..]), (Some(1), &b"first half, second half\n"[..]));
}
