//! The agent is slow.

use holdfast_tests::{text, until};
use serde_json::json;

use super::{agent_has, output_is, with_double};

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
