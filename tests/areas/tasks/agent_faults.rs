//! The agent is away, silent, slow or wrong.

use holdfast_openclaw::testing::Double;
use holdfast_tests::{Stack, text, until};
use serde_json::json;

use super::{QUICK, agent, agent_has, events_of, output_is, with_double};

#[tokio::test]
async fn an_outage_shows_as_degraded_and_the_answer_has_no_hole() {
    let (double, _stack, ann) = with_double("").await;
    let task = ann.submit(&ann.new_session().await, "job").await;
    agent_has(&double, "job").await;
    double.say("job", "before");
    output_is(&ann, &task, "before").await;

    double.set_reachable(false);
    until("the outage to show", async || ann.task(&task).await["degraded"] == true).await;
    double.say("job", ", during\0");
    double.set_reachable(true);
    until("the agent to be back", async || ann.task(&task).await["degraded"] == false).await;
    double.say("job", ", after");
    double.finish("job");
    assert_eq!(ann.task_ends(&task, "completed").await["output"], "before, during\0, after");
    assert_eq!(double.prompts(), ["job"]);
}

#[tokio::test]
async fn a_long_silence_fails_the_task_as_lost_after_tries_that_back_off() {
    let (double, _stack, ann) = with_double("tasks.silence = '4s'").await;
    double.set_reachable(false);
    let task = ann.submit(&ann.new_session().await, "job").await;
    assert_eq!(ann.task_ends(&task, "failed").await["code"], "agent_lost");
    // At 0, 0.2, 0.6, 1.4 and 3 s, and then perhaps to abort. With no backoff it would be twenty.
    assert!((2..=8).contains(&double.connections()), "{} connections", double.connections());
}

#[tokio::test]
async fn a_refused_token_fails_the_task_and_is_not_tried_again() {
    let double = Double::start().await;
    let stack = Stack::start(1, &format!("{QUICK}\n{}", agent(&double.url(), "not-the-token"))).await;
    let ann = stack.user("ann").await;
    let task = ann.submit(&ann.new_session().await, "job").await;
    let failed = ann.task_ends(&task, "failed").await;
    assert_eq!((&failed["code"], double.connections()), (&json!("agent_unauthorized"), 1));
    assert!(
        !failed.to_string().contains("not-the-token") && !stack.log("task-runner").contains("not-the-token")
    );
}

#[tokio::test]
async fn a_task_over_its_budget_fails_and_the_agent_is_stopped() {
    let (double, stack, ann) = with_double("tasks.short_budget = '1000s'").await;
    let request = json!({ "prompt": "job", "budget": "short" });
    let task =
        text(&ann.post(&format!("/sessions/{}/tasks", ann.new_session().await), request).await.ok()["id"]);
    agent_has(&double, "job").await;
    double.say("job", "slowly");
    output_is(&ann, &task, "slowly").await;

    let spend = "UPDATE tasks SET state = jsonb_set(state, '{limits,budget,secs}', '0')
                 WHERE id = $1::uuid AND state #> '{limits,budget,secs}' = '1000'";
    stack.update_row(&task, spend).await;
    let failed = ann.task_ends(&task, "failed").await;
    assert_eq!([&failed["code"], &failed["output"]], ["deadline_exceeded", "slowly"]);
    until("the agent to stop", async || double.running().is_empty()).await;
}

#[tokio::test]
async fn garbage_or_an_early_failure_fails_that_task_alone() {
    let (double, _stack, ann) = with_double("").await;
    let mut tasks = Vec::new();
    for prompt in ["garbage", "failure", "fine"] {
        tasks.push(ann.submit(&ann.new_session().await, prompt).await);
        agent_has(&double, prompt).await;
    }
    double.send_garbage("garbage");
    double.fail("failure", &format!("quota spent\nfor {}\0", double.token()));

    assert_eq!(ann.task_ends(&tasks[0], "failed").await["code"], "agent_garbage");
    assert_eq!(ann.task_ends(&tasks[1], "failed").await["message"], "quota spent for [hidden]");
    assert_eq!(events_of(&ann, &tasks[1]).await.last().unwrap()["data"]["code"], "agent_error");
    double.finish("fine");
    ann.task_ends(&tasks[2], "completed").await;
}
