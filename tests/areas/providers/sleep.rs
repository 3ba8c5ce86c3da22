//! Sleep, wake and expiry in both clouds, seen through the gateway.

use holdfast_tests::{Counter, Stack, text, until};
use serde_json::json;

use super::rig::{Doubles, cloud_template, session};
use crate::sandboxes::timeline;

#[tokio::test]
async fn an_idle_sandbox_sleeps_and_the_proxy_wakes_it() {
    let doubles = Doubles::start();
    let mut settings = doubles.settings("", "idle_after = '500ms'");
    let runs = format!("command = [{:?}]", holdfast_tests::peers::counter_program().unwrap());
    for cloud in ["e2b", "modal"] {
        let rest = format!("{runs}\nidle_after = '500ms'\nmethods = ['filesystem']");
        settings += &cloud_template(&format!("{cloud}-files"), cloud, &rest);
    }
    let stack = Stack::start(2, &settings).await;

    let cycles = async |template: &str, method: &str| {
        let counter = session(&stack, template).await;
        for cycle in 0..2 {
            counter.write("cycle", &format!("number {cycle}")).await;
            let before = counter.next().await;
            let asleep = counter.is("paused").await;
            assert_eq!([&asleep["pause_reason"], &asleep["method"]], ["inactivity", method]);
            assert_eq!(counter.via(cycle).next().await, if method == "filesystem" { 1 } else { before + 1 });
            assert_eq!(counter.read("cycle").await, format!("number {cycle}"));
        }
        counter.api.delete(&format!("/sessions/{}/sandbox", counter.session)).await.ok();
    };
    tokio::join!(
        cycles("e2b", "pause"),
        cycles("modal", "memory"),
        cycles("e2b-files", "filesystem"),
        cycles("modal-files", "filesystem"),
    );
    until("all of it to be removed", async || {
        doubles.ask("holdings") == json!({ "sandboxes": 0, "snapshots": 0 })
    })
    .await;
}

/// Waits until it has been through `migrating`, and is running again.
async fn migrated(counter: &Counter) -> serde_json::Value {
    let moved =
        async || timeline(counter).await.windows(3).any(|run| run == ["migrating", "waking", "running"]);
    until("a migration", moved).await;
    counter.is("running").await
}

#[tokio::test]
async fn at_the_clouds_limit_it_is_renewed_if_it_has_clients_and_sleeps_if_not() {
    let doubles = Doubles::start();
    // So that a machine too busy to keep a lead of two seconds does not fail the test.
    doubles.order("modal_leniency", json!({ "seconds": 600 }));
    let top = "sandboxes.modal.max_run = '4s'\nsandboxes.probe_interval = '1h'";
    let stack = Stack::start(1, &doubles.settings(top, "idle_after = '1h'")).await;

    let (used, unused) = (session(&stack, "e2b").await, session(&stack, "e2b").await);
    let (id, _link) = (used.state().await["sandbox_id"].take(), used.api.connect(&used.session).await);
    // Holdfast learns of this limit only by reading it back. It applies to these two wakes alone.
    for counter in [&used, &unused] {
        counter.ask("pause").await.ok();
    }
    doubles.order("e2b_run_limit", json!({ "seconds": 4 }));
    for counter in [&used, &unused] {
        counter.ask("resume").await.ok();
    }
    doubles.order("e2b_run_limit", json!({ "seconds": 3600 }));

    let renewed = migrated(&used).await;
    assert_eq!([&renewed["restored"], &renewed["sandbox_id"]], [&json!("memory"), &id]);
    let asleep = unused.is("paused").await;
    assert_eq!([&asleep["pause_reason"], &asleep["method"]], ["inactivity", "pause"]);
    assert_eq!((used.next().await, unused.next().await), (2, 2));

    let (used, unused) = (session(&stack, "modal").await, session(&stack, "modal").await);
    let (id, _link) = (text(&used.state().await["sandbox_id"]), used.api.connect(&used.session).await);
    migrated(&used).await;
    until("a new sandbox with its files", async || {
        let state = used.state().await;
        state["restored"] == "files" && state["sandbox_id"] != id
    })
    .await;
    let asleep = unused.is("paused").await;
    assert_eq!([&asleep["pause_reason"], &asleep["method"]], ["inactivity", "memory"]);
    assert_eq!([used.read("note").await, unused.read("note").await], ["kept"; 2]);
}

#[tokio::test]
async fn a_memory_snapshot_gives_way_to_a_filesystem_one_as_its_deadline_nears() {
    let doubles = Doubles::start();
    let stack = Stack::start(1, &doubles.settings("sandboxes.modal.memory_kept = '3s'", "")).await;
    let counter = session(&stack, "modal").await;
    counter.ask("pause").await.ok();
    until("the move", async || counter.state().await["method"] == "filesystem").await;
    assert_eq!(timeline(&counter).await, ["starting", "running", "pausing", "paused", "pausing", "paused"]);
    assert_eq!((doubles.count("SandboxSnapshot"), doubles.count("SandboxRestore")), (1, 0));

    doubles.ask("expire_memory");
    assert_eq!((counter.next().await, counter.read("note").await), (1, "kept".into()));
    assert_eq!(counter.state().await["restored"], "files");
}
