//! Pause, resume, snapshot, restart and delete.

use std::fs;

use holdfast_tests::{Counter, Engine, Stack, text, until};
use serde_json::{Value, json};

use super::{another, names_on, start, timeline};

#[tokio::test]
async fn each_request_works_whether_it_is_running_paused_or_still_starting() {
    let (stack, counter) = start(&Engine::Process, "", "").await;
    let _link =
        counter.api.resume(&counter.session, &counter.api.publish(&counter.session, json!(0)).await).await;
    let cli = |verb: &str| {
        let output = stack.cli(&["sandbox", verb, &counter.session, "--json"]).output().unwrap();
        serde_json::from_slice::<Value>(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"))
    };

    let first = cli("snapshot");
    assert_eq!((&first["status"], counter.next().await), (&json!("running"), 2));
    for _ in 0..2 {
        assert_eq!(cli("pause")["pause_reason"], "requested");
    }
    let second = cli("snapshot");
    assert_eq!([&second["status"], &second["method"]], ["paused", "pause"]);
    until("only the newer snapshot", async || names_on(&stack, "snapshot") == [text(&second["snapshot_id"])])
        .await;
    for _ in 0..2 {
        assert_eq!(cli("resume")["pause_reason"], Value::Null);
    }
    assert_eq!(counter.next().await, 3);

    assert_ne!(cli("restart")["sandbox_id"], first["sandbox_id"]);
    assert_eq!((counter.next().await, counter.read("note").await), (1, "kept".into()));

    assert_eq!(cli("delete")["pause_reason"], "deleted");
    assert_eq!(counter.get("next").await.refusal(), (409, "sandbox_stopped"));
    assert_eq!(counter.ask("resume").await.refusal(), (409, "sandbox_stopped"));
    assert_eq!(cli("restart")["restored"], "nothing");
    assert_eq!(counter.get("files/note").await.status, 404);

    assert_eq!(Counter::create(&counter.api).await.ask("pause").await.ok()["status"], "paused");
}

#[tokio::test]
async fn ending_a_session_removes_all_of_its_sandbox_from_any_state() {
    let (stack, running) = start(&Engine::Process, "heartbeat.session_grace = '500ms'", "").await;
    running.ask("snapshot").await.ok();
    let paused = another(&stack).await;
    paused.ask("pause").await.ok();
    let abandoned = running.api.create(json!({ "sandbox": "counter", "end_when_gone": true })).await;

    // With no controller, the wish has to be stored.
    stack
        .without("snapshot-controller", async {
            for counter in [&running, &paused, &Counter::create(&running.api).await] {
                counter.api.delete(&format!("/sessions/{}", counter.session)).await.ok();
            }
        })
        .await;
    assert_eq!(running.api.sandbox_is(&abandoned, "stopped").await["pause_reason"], "session_ended");
    let postgres = stack.postgres().await;
    let unfinished = "SELECT FROM sandboxes WHERE status <> 'stopped' OR due_at IS NOT NULL";
    until("all to be stopped", async || {
        sqlx::query(unfinished).fetch_optional(&postgres).await.unwrap().is_none()
    })
    .await;
    assert_eq!([names_on(&stack, "sandbox"), names_on(&stack, "snapshot")], [[""; 0]; 2]);
    assert!(running.processes().is_empty() && paused.processes().is_empty());
}

/// Every request takes the sandbox's lock, so a resume never writes `running` over another's state.
#[tokio::test]
async fn rival_requests_to_rival_controllers_take_turns() {
    let (stack, counter) = start(&Engine::Process, "", "").await;
    let _second = stack.replica("snapshot-controller", "sandboxes").await;
    let verbs = ["pause", "resume", "snapshot"].into_iter().cycle().take(24).enumerate();
    for answer in
        futures_util::future::join_all(verbs.map(async |(n, verb)| counter.via(n % 2).ask(verb).await)).await
    {
        answer.ok();
    }
    assert_eq!((counter.next().await, counter.processes().len()), (2, 1));
    for pair in timeline(&counter).await.windows(2) {
        let next = match pair[0].as_str() {
            "starting" | "waking" => &["running"][..],
            "running" => &["pausing", "snapshotting"],
            "pausing" => &["paused"],
            "paused" => &["waking", "snapshotting"],
            _ => &["waking", "paused"],
        };
        assert!(next.contains(&pair[1].as_str()), "{pair:?}");
    }
}

#[tokio::test]
async fn a_template_can_bring_files_and_a_bad_command_is_named() {
    let files = tempfile::tempdir().unwrap();
    fs::write(files.path().join("seed"), "from the template").unwrap();
    let broken = "sandboxes.templates.broken = { command = ['/no/such/program'], ports.web = 1 }";
    let stack =
        Stack::start(1, &Engine::Process.settings(broken, &format!("files = {:?}", files.path()))).await;
    let ann = stack.user("ann").await;
    assert_eq!(Counter::create(&ann).await.read("seed").await, "from the template");

    let session = ann.create(json!({ "sandbox": "broken" })).await;
    assert_eq!(ann.sandbox_is(&session, "stopped").await["pause_reason"], "start_failed");
    let refused = ann.proxy_get(&session, "").await;
    assert_eq!(refused.refusal(), (503, "sandbox_failed"));
    assert!(text(&refused.body["error"]["message"]).contains("/no/such/program"));
}

#[tokio::test]
async fn the_overview_counts_sandboxes_as_they_change() {
    let (stack, counter) = super::start(&Engine::Process, "", "").await;
    let _other = super::another(&stack).await;
    let counted = async || stack.admin().get("/overview").await.ok()["sandboxes"].take();
    assert_eq!(counted().await, json!({ "running": 2 }));

    counter.ask("pause").await.ok();
    // Each count folds the tally, and two at once must not fold a row twice.
    for counts in futures_util::future::join_all((0..8).map(|_| counted())).await {
        assert_eq!(counts, json!({ "running": 1, "paused": 1 }));
    }
    let postgres = stack.postgres().await;
    sqlx::query("DELETE FROM sandboxes WHERE status = 'paused'").execute(&postgres).await.unwrap();
    assert_eq!(counted().await, json!({ "running": 1 }));
}
