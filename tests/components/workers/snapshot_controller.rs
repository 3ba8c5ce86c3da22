//! A controller is killed or frozen at each step, or meets a hold or a request in mid-sleep.

use holdfast_machines::{holds, sandbox::Request};
use holdfast_tests::{
    Engine, Signal, eventually,
    servers::{Moment, Trap, Worker},
    until,
};

use super::{Rig, sandboxes::Sandbox};
use crate::{
    fencing::settle,
    stage::{self, HOUR},
};

const CONTROLLER: &str = "snapshot-controller";
const SLEEP_AT_ONCE: &str = "idle_after = '1ms'";

async fn start(engine: &Engine, template: &str) -> (Rig, Trap) {
    let rig = Rig::start(&engine.settings("", template)).await;
    let trap = Trap::install(&rig.servers.postgres.url()).await;
    (rig, trap)
}

async fn replace_in_trap(rig: &Rig, trap: &mut Trap, doomed: Worker) -> Worker {
    trap.sprung().await;
    doomed.kill().await;
    trap.release().await;
    rig.successor(CONTROLLER, "sandboxes").await
}

/// One sandbox, with its files, and with its memory unless the method gives that up.
async fn assert_nothing_lost(sandbox: &Sandbox<'_>, method: &str, count: &mut u64) {
    *count = if method == "filesystem" { 1 } else { *count + 1 };
    let counter = sandbox.counter().await;
    assert_eq!(counter.next().await.unwrap(), *count);
    assert_eq!(counter.get("files/note").await.unwrap().as_deref(), Some("kept"));
    assert_eq!(sandbox.processes().len(), 1);
}

async fn killed_at_each_step(method: &str, sleep_phases: &[&str], snapshots: usize) {
    let (rig, mut trap) = start(&Engine::Process, &format!("{SLEEP_AT_ONCE}\nmethods = ['{method}']")).await;
    let (sandbox, mut count) = (rig.sandbox(&Engine::Process).await, 1);
    let hold = async || rig.store.hold_put(sandbox.session, holds::AGENT, HOUR).await.unwrap();
    hold().await;
    let mut controller = rig.worker(CONTROLLER).await;

    for moment in [Moment::BeforeCommit, Moment::InCommit] {
        for phase in sleep_phases {
            trap.set(phase, moment).await;
            rig.store.hold_release(sandbox.session, holds::AGENT).await.unwrap();
            controller = replace_in_trap(&rig, &mut trap, controller).await;
            assert_eq!(sandbox.is("paused").await["method"], method, "killed {moment:?} of {phase}");
            hold().await;
            sandbox.ask(Request::Wake).await.unwrap();
            assert_nothing_lost(&sandbox, method, &mut count).await;
        }
        for phase in ["waking", "running"] {
            sandbox.ask(Request::Pause).await.unwrap();
            trap.set(phase, moment).await;
            // The request waits through the crash.
            let woken;
            (woken, controller) =
                tokio::join!(sandbox.ask(Request::Wake), replace_in_trap(&rig, &mut trap, controller));
            woken.unwrap();
            assert_nothing_lost(&sandbox, method, &mut count).await;
        }
    }
    until("all that was given up to be removed", async || {
        let left = sandbox.provider().list().await.unwrap();
        (left.sandboxes.len(), left.snapshots.len()) == (1, snapshots)
    })
    .await;
}

#[tokio::test]
async fn killed_at_each_step_of_a_pause_it_loses_nothing() {
    killed_at_each_step("pause", &["confirming", "capturing", "resting"], 0).await;
}

#[tokio::test]
async fn killed_at_each_step_of_a_filesystem_snapshot_it_loses_nothing() {
    killed_at_each_step("filesystem", &["capturing", "releasing", "resting"], 1).await;
}

/// It is frozen with its intent committed, so its next act would be the call.
async fn frozen_past_its_lock(engine: Engine, method: &str, phase: &str) {
    let (rig, mut trap) = start(&engine, &format!("methods = ['{method}']")).await;
    let (sandbox, stale, mut count) = (rig.sandbox(&engine).await, rig.worker(CONTROLLER).await, 1);
    trap.set(phase, Moment::InCommit).await;
    let freeze = async {
        trap.sprung().await;
        stale.process.signal(Signal::STOP);
        trap.release().await;
        rig.successor(CONTROLLER, "sandboxes").await
    };
    let (paused, _successor) = tokio::join!(sandbox.ask(Request::Pause), freeze);
    assert_eq!((paused, &sandbox.state().await["status"]), (Ok(()), &"paused".into()));
    sandbox.ask(Request::Wake).await.unwrap();
    assert_nothing_lost(&sandbox, method, &mut count).await;
    let (before, processes) = (sandbox.row().await.status_since, sandbox.processes());

    stale.process.signal(Signal::CONT);
    stale.process.says("lost the lock").await;
    // Its last act is to ask for a check.
    let checks = r#"SELECT id FROM sandbox_requests WHERE request = '"check"' AND answer IS NOT NULL"#;
    until("a check", async || !rig.servers.postgres.column::<i64>(checks).await.is_empty()).await;
    assert_eq!(sandbox.next().await, count + 1);
    assert_eq!(sandbox.counter().await.get("files/note").await.unwrap().as_deref(), Some("kept"));
    assert_eq!((sandbox.row().await.status_since, sandbox.processes()), (before, processes));
    assert_eq!(sandbox.timeline().await, ["starting", "running", "pausing", "paused", "waking", "running"]);
}

#[tokio::test]
async fn a_frozen_controller_does_not_checkpoint_a_container_that_has_since_woken() {
    frozen_past_its_lock(Engine::container(), "memory", "capturing").await;
}

#[tokio::test]
async fn a_frozen_controller_does_not_terminate_a_newer_sandbox() {
    frozen_past_its_lock(Engine::Process, "filesystem", "releasing").await;
}

#[tokio::test]
async fn a_successor_reads_the_holds_again_before_it_finishes_a_sleep() {
    let (rig, mut trap) =
        start(&Engine::Process, &format!("{SLEEP_AT_ONCE}\nmethods = ['filesystem']")).await;
    trap.set("confirming", Moment::InCommit).await;
    let (sandbox, doomed) = (rig.sandbox(&Engine::Process).await, rig.worker(CONTROLLER).await);
    trap.sprung().await;
    let _request = rig.hold(sandbox.session, holds::PROXY).await;

    let _successor = replace_in_trap(&rig, &mut trap, doomed).await;
    sandbox.is("running").await;
    assert_eq!(sandbox.timeline().await, ["starting", "running", "pausing", "running"]);
    assert_eq!(sandbox.next().await, 2);
}

#[tokio::test]
async fn nothing_sleeps_while_redis_is_unsure() {
    let rig = Rig::start(&Engine::Process.settings("", SLEEP_AT_ONCE)).await;
    let sandbox = rig.sandbox(&Engine::Process).await;
    rig.servers.redis.empty().await;
    let before = sandbox.row().await.epoch;

    let _controller = rig.worker(CONTROLLER).await;
    until("the controller to look", async || sandbox.row().await.epoch != before).await;
    assert_eq!(sandbox.timeline().await, ["starting", "running"]);
    settle(&rig.servers.redis).await;
    assert_eq!(sandbox.is("paused").await["pause_reason"], "inactivity");
}

#[tokio::test]
async fn requests_that_were_stored_with_no_nudge_are_answered_in_order() {
    let rig = Rig::start(&Engine::Process.settings("", "methods = ['filesystem']")).await;
    let (sandbox, mut requests) = (rig.sandbox(&Engine::Process).await, Vec::new());
    for request in [Request::Pause, Request::Wake, Request::Delete, Request::Wake] {
        requests.push(stage::request(&rig.store, sandbox.session, request).await);
    }

    let _replicas = (rig.worker(CONTROLLER).await, rig.worker(CONTROLLER).await);
    let mut refusals = Vec::new();
    for request in requests {
        let answer =
            eventually("an answer", async || rig.store.request_get_answer(request).await.unwrap()).await;
        refusals.push(answer.err().map(|refusal| refusal.code.as_str()));
    }
    assert_eq!(refusals, [None, None, None, Some("sandbox_stopped")]);
    assert_eq!(
        sandbox.timeline().await[2..],
        ["pausing", "paused", "waking", "running", "stopping", "stopped"]
    );
    assert!(sandbox.processes().is_empty());
}

#[tokio::test]
async fn a_sandbox_whose_lifetime_ran_out_while_no_controller_was_up_sleeps() {
    let rig = Rig::start(&Engine::Process.settings("", "lifetime = '10h'\nidle_after = '20h'")).await;
    let sandbox = rig.sandbox(&Engine::Process).await;
    rig.execute(
        "UPDATE sandboxes SET due_at = due_at - interval '10 hours', state = jsonb_set(state, '{run,expires_at}',
             to_jsonb((state #>> '{run,expires_at}')::timestamptz - interval '10 hours'))",
    )
    .await;

    let _controller = rig.worker(CONTROLLER).await;
    assert_eq!(sandbox.is("paused").await["pause_reason"], "inactivity");
    sandbox.ask(Request::Wake).await.unwrap();
    assert_eq!(sandbox.next().await, 2);
}
