//! The provider fails, or the sandbox dies.

use std::{fs, net::TcpListener, time::Duration};

use holdfast_tests::{Answer, Engine, Signal, signal, text, until};
use reqwest::Method;

use super::{shelf, start, timeline};

/// The count of failures is stored, so it reaches three however often the controller restarts.
#[tokio::test]
async fn three_failed_snapshots_stop_it_across_controller_crashes_and_lose_nothing() {
    let top = "sandboxes.retry_after = '1s'\nredis.lease = '2s'";
    let (stack, counter) = start(&Engine::Process, top, "idle_after = '1s'\nmethods = ['filesystem']").await;
    let link = counter.api.connect(&counter.session).await;
    let good = counter.ask("snapshot").await.ok()["snapshot_id"].take();
    // A snapshot refuses a tree this deep.
    let deep = ["d"; 250].join("/");
    Answer::to(counter.api.proxy(Method::PUT, &counter.session, &format!("folders/{deep}"))).await.ok();
    counter.write("newer", "also kept").await;
    let seen = timeline(&counter).await.len();
    drop(link);

    for failures in 1..=2 {
        until("a failure", async || {
            timeline(&counter).await[seen..].iter().filter(|status| *status == "running").count() >= failures
        })
        .await;
        stack.crash("snapshot-controller", 0).await;
    }
    let stopped = counter.is("stopped").await;
    assert_eq!([&stopped["pause_reason"], &stopped["snapshot_id"]], [&"snapshot_failed".into(), &good]);
    assert_eq!(timeline(&counter).await[seen..].iter().filter(|status| *status == "pausing").count(), 3);
    assert!(
        stopped["error"].is_string()
            && counter.processes().is_empty()
            && shelf(&stack, "snapshot").join(text(&good)).is_dir()
    );

    assert_eq!(counter.get("next").await.refusal(), (409, "sandbox_stopped"));
    counter.ask("resume").await.ok();
    assert_eq!(counter.read("newer").await, "also kept");
}

#[tokio::test]
async fn a_container_that_cannot_be_checkpointed_is_paused_instead() {
    let engine = Engine::container();
    let (_stack, counter) = start(&engine, "", "").await;
    Answer::to(counter.api.proxy(Method::POST, &counter.session, "pin")).await.ok();
    assert_eq!(counter.ask("pause").await.ok()["method"], "pause");
    assert_eq!(counter.next().await, 2);
}

#[tokio::test]
async fn a_sandbox_that_dies_is_started_again_on_its_files() {
    for probe_interval in ["100ms", "1h"] {
        let (_stack, counter) =
            start(&Engine::Process, &format!("sandboxes.probe_interval = '{probe_interval}'"), "").await;
        let victim = counter.processes()[0];
        signal(victim, Signal::KILL);
        until("its end", async || !holdfast_tests::is_alive(victim)).await;
        // Its owner notices, or else the next request does.
        if probe_interval == "100ms" {
            until("a restart", async || counter.state().await["restored"] == "files").await;
        }
        assert_eq!((counter.next().await, counter.read("note").await), (1, "kept".into()));
    }
}

/// A resume that fails must not quietly start a blank sandbox.
#[tokio::test]
async fn a_lost_snapshot_is_never_passed_off_as_the_old_sandbox() {
    let (stack, counter) = start(&Engine::Process, "", "methods = ['filesystem']").await;
    let snapshot = text(&counter.ask("pause").await.ok()["snapshot_id"]);
    fs::remove_dir_all(shelf(&stack, "snapshot").join(snapshot)).unwrap();

    assert_eq!(counter.get("next").await.refusal(), (503, "sandbox_failed"));
    assert_eq!(counter.get("next").await.refusal(), (409, "sandbox_stopped"));
    assert_eq!((&counter.state().await["pause_reason"], counter.processes()), (&"lost".into(), vec![]));
}

mod long {
    use super::*;

    /// A temporary error must not erase the snapshot, nor a reconnect restore a used one again.
    #[tokio::test]
    async fn a_container_keeps_its_memory_through_failed_restores_and_is_restored_once() {
        let mut engine = Engine::container();
        let (stack, counter) = start(&engine, "sandboxes.wake_timeout = '1h'", "").await;
        let Engine::Container(podman) = &mut engine else { unreachable!() };
        let address = podman.run(&["port", &podman.run(&["ps", "--quiet"]).unwrap(), "8080"]).unwrap();
        counter.ask("pause").await.ok();

        podman.kill().unwrap();
        assert_eq!(counter.get("next").await.refusal(), (503, "sandbox_failed"));

        podman.serve(|_| {}).unwrap();
        let squatter = TcpListener::bind(address).unwrap();
        // A wake gives up after a number of restores, however long they take, so this request has no limit of its own.
        let request =
            counter.api.proxy(Method::GET, &counter.session, "next").timeout(Duration::from_hours(1));
        assert_eq!(Answer::to(request).await.refusal(), (503, "sandbox_failed"));
        let asleep = counter.state().await;
        assert!(
            asleep["method"] == "memory" && text(&asleep["error"]).contains("already in use"),
            "{asleep}"
        );
        drop(squatter);
        assert_eq!(counter.next().await, 2);

        stack.crash("snapshot-controller", 0).await;
        counter.api.connect(&counter.session).await;
        counter.ask("resume").await.ok();
        assert_eq!(counter.next().await, 3);
    }
}
