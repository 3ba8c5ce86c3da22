//! A sandbox that dies says why, and every change says what caused it.

use holdfast_tests::{Engine, Stack, Workspace, text, until};
use serde_json::{Value, json};

use super::start;

const FATAL: &str = "command = ['sh', '-c', 'echo fatal $KEY >&2; exit 3']\nenv.KEY = 'hunter2hunter2'";

async fn a_command_that_fails_at_once_is_quoted(engine: Engine) {
    let (stack, work) = start(&engine, "sandboxes.max_restarts = 0\nredis.lease = '2s'", FATAL).await;
    let error = "the sandbox's command ended with exit code 3: fatal <secret>";
    assert_eq!(work.is("stopped").await["error"], error);
    let exit =
        json!({ "step": "command", "exit_code": 3, "out_of_memory": false, "output": "fatal <secret>\n" });
    assert_eq!(work.events("sandbox.exited", 1).await, [exit]);
    assert_eq!(work.get("sandbox/logs").await.ok()["output"], "fatal <secret>\n");
    let history = Value::from(work.api.history(&work.session).await).to_string();
    assert!(!history.contains(stack.dir().to_str().unwrap()) && !history.contains("hunter2"), "{history}");
}

#[tokio::test]
async fn a_process_that_fails_at_once_is_quoted() {
    a_command_that_fails_at_once_is_quoted(Engine::Process).await;
}

#[tokio::test]
async fn a_container_that_fails_at_once_is_quoted() {
    a_command_that_fails_at_once_is_quoted(Engine::container()).await;
}

#[tokio::test]
async fn a_loop_of_deaths_ends_as_stopped_and_fails_its_task_with_the_cause() {
    let template =
        "command = ['sh', '-c', 'sleep 1; echo broken; exit 3']\nagent = 'opencode'\nports.agent = 4096";
    let (_stack, work) = start(&Engine::Process, "sandboxes.max_restarts = 2", template).await;
    let task = work.api.task_ends(&work.api.submit(&work.session, "hello").await, "failed").await;
    assert!(
        task["code"] == "agent_unavailable" && text(&task["message"]).contains("exit code 3: broken"),
        "{task}"
    );
    let stopped = work.is("stopped").await;
    assert_eq!([&stopped["pause_reason"], &stopped["cause"]], ["interrupted", "exit"]);
    work.events("sandbox.stopped", 1).await;
    assert_eq!(work.events("sandbox.exited", 3).await.len(), 3);
    assert!(work.events("sandbox.running", 2).await[1]["error"].is_string());
    assert_eq!(work.post("commands", json!({ "run": "true" })).await.refusal(), (409, "sandbox_stopped"));
}

#[tokio::test]
async fn a_container_that_runs_out_of_memory_says_so() {
    let engine = Engine::container();
    let grows =
        "command = ['bash', '-c', 'until [ -e go ]; do sleep 0.05; done; x=x; while :; do x=$x$x; done']";
    let (_stack, work) = start(
        &engine,
        "sandboxes.max_restarts = 0\nredis.lease = '2s'",
        &format!("{grows}\nmemory = '32MiB'"),
    )
    .await;
    // It may die before it has answered.
    work.write("go", "").await;
    assert_eq!(work.is("stopped").await["error"], "the sandbox's command ran out of memory");
}

#[tokio::test]
async fn each_wake_and_pause_names_its_cause_and_its_user() {
    let stack = Stack::start(1, &Engine::Process.settings("", "allow = ['commands']")).await;
    let work = Workspace::create_with(&stack.user("ann").await, json!({ "sandbox": "counter" })).await;
    let origin = |state: &Value| format!("{} {}", text(&state["cause"]), text(&state["by"]));
    assert_eq!(origin(&work.is("running").await), "created ann");
    for cause in ["proxy", "command", "message", "link", "requested"] {
        assert_eq!(origin(&stack.admin().ask(&work.session, "pause").await.ok()), "requested operator");
        match cause {
            "proxy" => drop(work.api.proxy_get(&work.session, "next").await),
            "command" => drop(work.sh("true").await),
            "message" => drop(work.api.publish(&work.session, json!(1)).await),
            "link" => drop(work.api.connect(&work.session).await),
            _ => drop(work.ask("resume").await),
        }
        assert_eq!(origin(&work.is("running").await), format!("{cause} ann"));
    }
    assert_eq!(origin(&work.events("sandbox.waking", 5).await[0]), "proxy ann");
}

#[tokio::test]
async fn the_live_output_of_the_templates_command_is_followed_by_a_cursor() {
    let talks = "command = ['sh', '-c', 'echo one; until [ -e go ]; do sleep 0.05; done; echo two $HOLDFAST_TOKEN; sleep 600']";
    let (_stack, work) = start(&Engine::Process, "", talks).await;
    until("its first line", async || work.get("sandbox/logs").await.body["output"] == "one\n").await;
    let after = format!("sandbox/logs?after={}", text(&work.get("sandbox/logs").await.ok()["next"]));
    work.write("go", "").await.ok();
    until("its second line", async || work.get(&after).await.ok()["output"] == "two <secret>\n").await;
    work.ask("restart").await;
    until("both again", async || work.get(&after).await.body["output"] == "one\ntwo <secret>\n").await;
}
