//! Falling asleep and waking, with each method.

use std::time::Duration;

use futures_util::future::join_all;
use holdfast_tests::{Engine, Signal, text, until};
use serde_json::Value;

use super::{names_on, start, timeline};

async fn five_cycles(engine: Engine, method: &str) {
    let (_stack, counter) = start(&engine, "", &format!("idle_after = '1s'\nmethods = ['{method}']")).await;
    for cycle in 1..=5 {
        counter.write(&format!("file{cycle}"), &format!("content {cycle}")).await;
        let before = counter.next().await;

        let asleep = counter.is("paused").await;
        assert_eq!([&asleep["pause_reason"], &asleep["method"]], ["inactivity", method]);
        assert_eq!(counter.processes().len(), usize::from(method == "pause"));

        assert_eq!(counter.via(cycle % 2).next().await, if method == "filesystem" { 1 } else { before + 1 });
        for file in 1..=cycle {
            assert_eq!(counter.read(&format!("file{file}")).await, format!("content {file}"));
        }
    }
    let events = counter.api.history(&counter.session).await;
    let woken = &events
        .iter()
        .rfind(|event| event["kind"] == "sandbox.running" && event["data"]["restored"] != "nothing")
        .unwrap()["data"];
    assert_eq!(woken["restored"], if method == "filesystem" { "files" } else { "memory" });
    assert_eq!(woken["pause_reason"], Value::Null);
}

#[tokio::test]
async fn a_container_sleeps_in_a_memory_snapshot_and_counts_on() {
    five_cycles(Engine::container(), "memory").await;
}

#[tokio::test]
async fn a_container_is_paused_and_counts_on() {
    five_cycles(Engine::container(), "pause").await;
}

/// Docker accepts a connection to a published port at once, and drops it if nothing listens yet.
#[tokio::test]
async fn a_request_waits_for_the_server_of_a_docker_container_at_every_start() {
    let template = "methods = ['memory', 'filesystem']\nenv.LISTEN_AFTER_MS = '1500'";
    let engine = Engine::docker();
    let (_stack, counter) = start(&engine, "", template).await;
    assert_eq!(counter.ask("pause").await.ok()["method"], "filesystem");

    counter.write("other", "sent once").await;
    assert_eq!([counter.read("note").await, counter.read("other").await], ["kept", "sent once"]);
    assert_eq!(counter.next().await, 1);
}

#[tokio::test]
async fn a_process_is_paused_and_counts_on() {
    five_cycles(Engine::Process, "pause").await;
}

#[tokio::test]
async fn a_process_keeps_its_files_in_a_filesystem_snapshot() {
    five_cycles(Engine::Process, "filesystem").await;
}

#[tokio::test]
async fn a_frozen_sandbox_later_gives_up_its_memory() {
    let (stack, counter) = start(&Engine::Process, "", "idle_after = '1s'\nfree_after = '1s'").await;
    until("the memory to be freed", async || counter.state().await["method"] == "filesystem").await;
    assert_eq!((counter.processes(), names_on(&stack, "sandbox")), (vec![], vec![]));
    assert!(
        timeline(&counter).await.ends_with(&["pausing", "paused", "pausing", "paused"].map(String::from))
    );
    assert_eq!(counter.read("note").await, "kept");
}

#[tokio::test]
async fn fifty_requests_over_two_gateways_restore_a_container_once() {
    let engine = Engine::container();
    let (_stack, counter) = start(&engine, "", "").await;
    assert_eq!(counter.ask("pause").await.ok()["method"], "memory");

    let mut numbers = join_all((0..50).map(async |n| counter.via(n % 2).next().await)).await;
    numbers.sort_unstable();
    assert_eq!(numbers, Vec::from_iter(2..=51));
    assert_eq!(timeline(&counter).await, ["starting", "running", "pausing", "paused", "waking", "running"]);
}

/// Each round waits for a different moment around the one at which sleep is due.
async fn aimed_at_falling_asleep(engine: Engine, rounds: u32) {
    let (_stack, first) = start(&engine, "", "idle_after = '400ms'").await;
    let mut expected = first.next().await;
    for round in 0..rounds {
        if round % 3 == 0 {
            until("it to begin falling asleep", async || first.state().await["status"] != "running").await;
        } else {
            tokio::time::sleep(Duration::from_millis(380) + Duration::from_millis(330) * round / rounds)
                .await;
        }
        let mut numbers = join_all((0..4).map(async |n| first.via(n % 2).next().await)).await;
        numbers.sort_unstable();
        assert_eq!(numbers, Vec::from_iter(expected + 1..=expected + 4));
        expected += 4;
    }
    assert!(
        timeline(&first).await.iter().filter(|status| *status == "pausing").count() >= rounds as usize / 3
    );
}

#[tokio::test]
async fn requests_aimed_at_a_process_falling_asleep_all_succeed() {
    aimed_at_falling_asleep(Engine::Process, 24).await;
}

#[tokio::test]
async fn a_sandbox_wakes_while_nats_or_redis_is_down() {
    let (stack, counter) = start(&Engine::Process, "", "").await;
    for (server, expected) in [("nats", 2), ("redis", 3)] {
        counter.ask("pause").await.ok();
        assert_eq!(stack.without(server, counter.next()).await, expected);
    }
}

#[tokio::test]
async fn a_process_outlives_the_whole_stack_until_holdfast_down() {
    let (mut stack, mut counter) = start(&Engine::Process, "", "").await;
    stack.up.signal(Signal::TERM);
    stack.up.says("`holdfast down` ends them").await;
    stack.start_again().await;
    counter.api = stack.user("ann").await;
    assert_eq!(counter.next().await, 2);

    stack.up.signal(Signal::TERM);
    stack.up.exit().await;
    assert!(stack.cli(&["down"]).output().unwrap().status.success());
    assert!(counter.processes().is_empty());
    stack.start_again().await;
    counter.api = stack.user("ann").await;
    assert_eq!((counter.next().await, counter.read("note").await), (1, "kept".into()));
    assert_eq!(text(&counter.state().await["restored"]), "files");
}

mod long {
    use super::*;

    #[tokio::test]
    async fn a_container_keeps_its_files_in_a_filesystem_snapshot() {
        five_cycles(Engine::container(), "filesystem").await;
    }

    #[tokio::test]
    async fn requests_aimed_at_a_container_falling_asleep_all_succeed() {
        aimed_at_falling_asleep(Engine::container(), 12).await;
    }
}
