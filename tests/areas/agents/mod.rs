//! What every agent can do. `conformance` and `opencode` use real ones, and the rest a double that speaks ACP.

mod acp;
mod conformance;
mod inputs;
mod opencode;
mod upstreams;

use holdfast_tests::{Answer, Stack, Workspace, agents::ACP_DOUBLE, eventually, text};
use serde_json::{Value, json};

const QUICK: &str = "redis.lease = '2s'\ntasks.reconnect_after = '200ms'";

/// A stack with two gateways, and a session of Ann's whose agent is the double.
async fn with_double(top: &str, template: &str) -> (Stack, Workspace) {
    let runs = format!("agent = 'acp'\nagent_command = {ACP_DOUBLE}\nallow = ['commands', 'files', 'env']");
    start(&format!("{QUICK}\n{top}\n[sandboxes.templates.work]\n{runs}\n{template}")).await
}

async fn start(settings: &str) -> (Stack, Workspace) {
    let stack = Stack::start(2, settings).await;
    let work = Workspace::create(&stack.user("ann").await).await;
    (stack, work)
}

/// A task of a session.
struct Job {
    work: Workspace,
    id: String,
}

impl Job {
    async fn new(work: &Workspace, prompt: &str) -> Self {
        Self::with(work, json!({ "prompt": prompt })).await
    }

    async fn with(work: &Workspace, request: Value) -> Self {
        Self { work: work.clone(), id: text(&work.post("tasks", request).await.ok()["id"]) }
    }

    async fn shows(&self, what: &str, wanted: impl Fn(&Value) -> bool) -> Value {
        eventually(what, async || {
            let task = self.work.api.task(&self.id).await;
            assert!(wanted(&task) || task["ended_at"].is_null(), "it ended before {what}: {task}");
            Some(task).filter(&wanted)
        })
        .await
    }

    async fn input(&self) -> Value {
        self.shows("an input", |task| task["waiting_for"].is_object()).await["waiting_for"].take()
    }

    async fn answer(&self, input: &Value, answer: Value) -> Answer {
        self.work
            .api
            .via_last()
            .post(&format!("/tasks/{}/inputs/{}", self.id, text(&input["id"])), answer)
            .await
    }

    /// Waits for an input, and chooses its option of this kind.
    async fn choose(&self, kind: &str) -> Value {
        let input = self.input().await;
        let option = input["options"].as_array().unwrap().iter().find(|option| option["kind"] == kind);
        self.answer(
            &input,
            json!({ "option": option.unwrap_or_else(|| panic!("no {kind} in {input}"))["id"] }),
        )
        .await
        .ok();
        input
    }

    async fn ends(&self, status: &str) -> Value {
        self.work.api.task_ends(&self.id, status).await
    }

    async fn cancel(&self) {
        self.work.api.post(&format!("/tasks/{}/cancel", self.id), json!({})).await.ok();
    }

    /// As the conversation has it.
    async fn turn(&self) -> Value {
        let turns = self.work.get("turns").await.ok()["turns"].take();
        turns.as_array().unwrap().iter().find(|turn| turn["task"]["id"] == self.id).unwrap().clone()
    }

    /// The data of its events of one kind, once the log has its outcome.
    async fn events(&self, kind: &str) -> Vec<Value> {
        eventually("the outcome to be logged", async || {
            let mut events = self.work.api.history(&self.work.session).await;
            events.retain(|event| event["data"]["id"] == self.id);
            let has_ended =
                matches!(events.last()?["data"]["status"].as_str()?, "completed" | "failed" | "cancelled");
            has_ended.then(|| {
                events
                    .iter()
                    .filter(|event| event["kind"] == kind)
                    .map(|event| event["data"].clone())
                    .collect()
            })
        })
        .await
    }
}
