//! The real OpenCode and its sandbox.

use holdfast_tests::{Answer, Api, Engine, Stack, text, until};
use serde_json::{Value, json};

use super::{QUICK, events_of};

async fn holds(api: &Api, session: &str) -> Vec<String> {
    api.sandbox(session).await["awake_because"]
        .as_array()
        .unwrap()
        .iter()
        .map(|hold| text(&hold["name"]))
        .collect()
}

/// The grace is longer than the agent's 10 s between heartbeats, so it ends only if those are not activity.
#[tokio::test]
async fn a_turn_started_through_the_proxy_holds_the_sandbox_and_heartbeats_do_not() {
    let (model, settings) = Engine::Process.opencode(QUICK, "idle_after = '12s'").await;
    let stack = Stack::start(1, &settings).await;
    let ann = stack.user("ann").await;
    let session = ann.create(json!({ "sandbox": "opencode" })).await;
    ann.task_ends(&ann.submit(&session, "warm up").await, "completed").await;
    let post = async |path: &str, body: Value| {
        Answer::to(
            Api::http()
                .post(format!("{}/proxy/{session}/agent/{path}", ann.url))
                .bearer_auth(&ann.token)
                .json(&body),
        )
        .await
        .ok()
    };

    let (script, gate) = (model.script("by hand"), stack.scratch("gate"));
    script.call_tool("bash", json!({ "command": format!("until [ -e {} ]; do sleep 0.1; done", gate.display()), "description": "wait" }));
    let conversation = text(&post("session", json!({ "title": "mine" })).await["id"]);
    post(
        &format!("session/{conversation}/prompt_async"),
        json!({ "parts": [{ "type": "text", "text": "by hand" }] }),
    )
    .await;
    until("the tool's hold", async || holds(&ann, &session).await == ["agent", "agent:bash"]).await;

    // What was last known stands while nobody watches, and the next watcher puts it right.
    stack
        .without("task-runner", async {
            std::fs::write(&gate, "").unwrap();
            script.asked(2).await;
            assert_eq!(holds(&ann, &session).await, ["agent", "agent:bash"]);
        })
        .await;
    until("only the agent's hold", async || holds(&ann, &session).await == ["agent"]).await;
    script.say("Done.").finish();
    assert_eq!(ann.sandbox_is(&session, "paused").await["pause_reason"], "inactivity");

    let woken = ann.task_ends(&ann.submit(&session, "wake up").await, "completed").await;
    assert_eq!(woken["output"], holdfast_doubles::model::UNSCRIPTED);
}

mod long {
    use super::*;

    #[tokio::test]
    async fn a_task_waits_out_a_migration_and_its_tools_and_artifacts_are_recorded() {
        let (model, settings) = Engine::Process.opencode(QUICK, "").await;
        let stack = Stack::start(1, &settings).await;
        let ann = stack.user("ann").await;
        let session = ann.create(json!({ "sandbox": "opencode" })).await;
        ann.task_ends(&ann.submit(&session, "the first prompt").await, "completed").await;
        let script = model.script("write the report");
        script
            .call_tool("bash", json!({ "command": r"printf 'a\0\377' > report.bin", "description": "write" }))
            .say("Written.")
            .finish();

        let old = ann.sandbox(&session).await["sandbox_id"].take();
        let submit_meanwhile = async {
            until("the migration", async || ann.kinds(&session).await.contains(&"sandbox.migrating".into()))
                .await;
            let request = json!({ "prompt": "write the report", "artifacts": ["report.bin", "absent.pdf"] });
            text(&ann.post(&format!("/sessions/{session}/tasks"), request).await.ok()["id"])
        };
        let (moved, task) = tokio::join!(ann.ask(&session, "restart"), submit_meanwhile);
        assert_ne!(moved.ok()["sandbox_id"], old);

        let done = ann.task_ends(&task, "completed").await;
        assert!(
            script.requests()[0]["messages"].to_string().contains("the first prompt"),
            "the conversation did not move with it"
        );
        let artifact = |path: &str| {
            done["artifacts"].as_array().unwrap().iter().find(|it| it["path"] == path).unwrap().clone()
        };
        assert!(artifact("absent.pdf")["missing"].is_string());
        let download = stack
            .cli(&["tasks", "artifact", &task, &artifact("report.bin")["number"].to_string()])
            .output()
            .unwrap();
        assert_eq!(download.stdout, b"a\0\xff");
        let tools: Vec<Value> = events_of(&ann, &task)
            .await
            .iter()
            .filter(|event| event["kind"] == "task.tool")
            .map(|event| event["data"].clone())
            .collect();
        assert!(
            tools.len() <= 2
                && tools.iter().all(|tool| tool["tool"] == "bash")
                && tools.last().unwrap()["state"] == "completed",
            "{tools:?}"
        );
    }

    #[tokio::test]
    async fn a_templates_sandboxes_share_a_lane_and_a_waiting_task_is_a_hold() {
        let (model, settings) =
            Engine::Process.opencode(QUICK, "idle_after = '1s'\nmax_active = 1\nmax_waiting = 1").await;
        let stack = Stack::start(1, &settings).await;
        let ann = stack.user("ann").await;
        let (first, second) = (
            ann.create(json!({ "sandbox": "opencode" })).await,
            ann.create(json!({ "sandbox": "opencode" })).await,
        );
        let script = model.script("go first");
        let (running, waiting) =
            (ann.submit(&first, "go first").await, ann.submit(&second, "go second").await);
        assert_eq!(
            ann.post(&format!("/sessions/{first}/tasks"), json!({ "prompt": "third" })).await.refusal(),
            (429, "queue_full")
        );
        // Its short grace may have ended before its task came, and a waiting task wakes nothing.
        ann.ask(&second, "resume").await.ok();

        script.asked(1).await;
        assert!(holds(&ann, &first).await.contains(&format!("task:{running}")));
        assert_eq!(
            (holds(&ann, &second).await, &ann.task(&waiting).await["position"]),
            (vec![format!("waiting:{waiting}")], &json!(1))
        );
        script.say("ok").finish();
        ann.task_ends(&waiting, "completed").await;
        for session in [first, second] {
            ann.sandbox_is(&session, "paused").await;
        }
    }
}
