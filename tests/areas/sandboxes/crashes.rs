//! A controller is killed at each step, or meets a request in mid-sleep.

use holdfast_tests::{
    Counter, Engine, Signal, Stack,
    servers::{Moment, Trap},
    signal, until,
};

use super::{start, timeline};

const SHORT_LEASE: &str = "redis.lease = '2s'";

async fn kill_in(trap: &mut Trap, stack: &Stack) {
    trap.sprung().await;
    let victim = stack.pids("snapshot-controller")[0];
    signal(victim, Signal::KILL);
    until("the controller to die", async || !holdfast_tests::is_alive(victim)).await;
    trap.release().await;
    stack.recovered("snapshot-controller", victim).await;
}

/// One sandbox, with its files and its memory.
async fn nothing_is_lost(counter: &Counter, count: &mut u64, number: u64) {
    *count += 1;
    assert_eq!((number, counter.read("note").await), (*count, "kept".into()));
    assert_eq!(counter.processes().len(), 1);
}

async fn killed_at_each_step(engine: &Engine, method: &str, sleep_phases: &[&str]) -> (Stack, Counter) {
    let (stack, counter) =
        start(engine, SHORT_LEASE, &format!("idle_after = '1s'\nmethods = ['{method}']")).await;
    // A link keeps it awake until the trap is set, and a resumed one wakes nothing.
    let cursor = counter.api.connect(&counter.session).await.cursor;
    let mut link = counter.api.resume(&counter.session, &cursor).await;
    let (mut trap, mut count) = (Trap::install(&stack.info.servers["postgres"]).await, counter.next().await);

    for moment in [Moment::BeforeCommit, Moment::InCommit] {
        for phase in sleep_phases {
            trap.set(phase, moment).await;
            drop(link);
            kill_in(&mut trap, &stack).await;
            assert_eq!(counter.is("paused").await["method"], method, "killed {moment:?} of {phase}");
            link = counter.api.resume(&counter.session, &cursor).await;
            nothing_is_lost(&counter, &mut count, counter.next().await).await;
        }
        for phase in ["waking", "running"] {
            counter.ask("pause").await.ok();
            trap.set(phase, moment).await;
            // The request is held through the crash.
            let (number, ()) = tokio::join!(counter.next(), kill_in(&mut trap, &stack));
            nothing_is_lost(&counter, &mut count, number).await;
        }
    }
    (stack, counter)
}

#[tokio::test]
async fn a_hold_that_comes_between_the_two_idle_checks_is_seen() {
    let (stack, counter) = start(&Engine::Process, "", "idle_after = '1s'\nmethods = ['filesystem']").await;
    let link = counter.api.connect(&counter.session).await;
    let (mut trap, count) = (Trap::install(&stack.info.servers["postgres"]).await, counter.next().await);
    let (id, cursor) = (counter.state().await["sandbox_id"].take(), link.cursor.clone());
    trap.set("confirming", Moment::InCommit).await;
    drop(link);

    // The first check has passed, and `pausing` is not yet visible, so this request goes straight in.
    trap.sprung().await;
    let _link = counter.api.resume(&counter.session, &cursor).await;
    assert_eq!(counter.next().await, count + 1);
    let seen = timeline(&counter).await.len();
    trap.release().await;

    until("the sleep to be called off", async || timeline(&counter).await[seen..] == ["pausing", "running"])
        .await;
    assert_eq!((counter.next().await, &counter.state().await["sandbox_id"]), (count + 2, &id));
}

mod long {
    use super::*;

    #[tokio::test]
    async fn at_each_step_of_a_containers_memory_snapshot() {
        let engine = Engine::container();
        let _running = killed_at_each_step(&engine, "memory", &["confirming", "capturing", "resting"]).await;
        let Engine::Container(podman) = &engine else { unreachable!() };
        assert_eq!(podman.run(&["ps", "--all", "--quiet"]).unwrap().lines().count(), 1);
    }
}
