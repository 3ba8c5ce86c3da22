//! `real_agents` and `opencode` use the real programs. The rest use a double of OpenClaw.

mod agent_faults;
mod api;
mod client;
mod opencode;
mod passwords;
mod queue;
mod real_agents;
mod text;
mod xworkmate;

use holdfast_doubles::openclaw::Double;
use holdfast_tests::{Api, Stack, text, until};
use serde_json::Value;

const QUICK: &str = "redis.lease = '2s'\ntasks.reconnect_after = '200ms'";

fn agent(url: &str, token: &str) -> String {
    format!("agents.claw = {{ url = '{url}', token = '{token}' }}")
}

pub async fn with_double(settings: &str) -> (Double, Stack, Api) {
    let double = Double::start().await;
    let stack =
        Stack::start(2, &format!("{QUICK}\n{}\n{settings}", agent(&double.url(), &double.token()))).await;
    let ann = stack.user("ann").await;
    (double, stack, ann)
}

async fn agent_has(double: &Double, prompt: &str) {
    until(&format!("the agent to run {prompt:?}"), async || {
        double.running().iter().any(|running| running == prompt)
    })
    .await;
}

async fn output_is(api: &Api, task: &str, output: &str) {
    until("the output so far", async || api.task(task).await["output"] == output).await;
}

/// The task's events, once the log has its outcome.
async fn events_of(api: &Api, task: &str) -> Vec<Value> {
    let session = text(&api.task(task).await["session"]);
    holdfast_tests::eventually("the outcome to be logged", async || {
        let mut events = api.history(&session).await;
        events.retain(|event| event["data"]["id"] == task);
        matches!(events.last()?["data"]["status"].as_str()?, "completed" | "failed" | "cancelled")
            .then_some(events)
    })
    .await
}
