use holdfast_protocol::{
    ErrorCode,
    sandbox::{PauseReason::*, Restored, SandboxStatus::*, SleepMethod::*},
};

use super::world::{Life, World};
use crate::{
    holds::{LINK, PROXY},
    sandbox::{Call, FailureKind, Request, Serial},
    testing::{at, secs},
};

fn world() -> World {
    World::new(&[Memory, Pause, Filesystem]).started()
}

fn code(answer: Result<(), holdfast_protocol::Refusal>) -> ErrorCode {
    answer.unwrap_err().code
}

#[test]
fn it_sleeps_exactly_one_grace_after_its_last_hold_and_wakes_with_its_memory() {
    let mut world = world();
    world.hold(LINK, true);
    world.run_for(1000);
    world.hold(LINK, false);
    world.run_for(299);
    assert_eq!(world.state().status, Running);
    world.run_for(1);
    assert_eq!((world.state().pause_reason, world.state().method), (Some(Inactivity), Some(Memory)));
    assert_eq!(world.step(), Err(None), "a sleeping sandbox costs no work");

    world.ask(Request::Wake).unwrap();
    assert_eq!((world.work(), world.state().pause_reason), ((2, 2), None));
}

#[test]
fn a_hold_taken_after_pausing_is_written_still_keeps_it_awake() {
    let mut world = world();
    world.now = at(300);
    world.step().unwrap();
    assert_eq!(world.state().status, Pausing);
    world.hold(PROXY, true);
    world.run_for(0);
    assert_eq!((world.work(), world.calls.len()), ((2, 2), 1));
}

#[test]
fn it_never_sleeps_while_redis_cannot_say_and_links_count_unless_the_template_says_not() {
    let mut world = world();
    world.redis_is_up = false;
    world.run_for(1000);
    assert_eq!(world.state().status, Running);

    (world.redis_is_up, world.policy.idle.sleep_while_attached) = (true, true);
    world.hold(LINK, true);
    world.run_for(300);
    assert_eq!(world.state().status, Paused);
}

#[test]
fn a_stored_hold_stands_when_its_holder_is_gone_and_grace_runs_from_its_end() {
    let mut world = world();
    world.stored = vec![("agent".into(), at(600))];
    assert_eq!(world.facts().usage.sleep_at(world.policy.idle, at(0), at(0)), Some(at(900)));
    world.run_for(899);
    assert_eq!(world.state().status, Running);
    world.run_for(1);
    assert_eq!(world.state().status, Paused);
}

#[test]
fn it_falls_back_to_a_pause_and_later_frees_the_memory() {
    let mut world = world();
    world.inject_failure = |call| matches!(call, Call::Checkpoint(_)).then_some(FailureKind::Permanent);
    world.run_for(300 + 1799);
    assert_eq!(world.state().method, Some(Pause));
    world.run_for(1);
    assert_eq!((world.state().method, world.instances.len()), (Some(Filesystem), 0));

    world.ask(Request::Wake).unwrap();
    assert_eq!((world.work(), world.state().restored), ((1, 2), Some(Restored::Files)));
}

#[test]
fn three_failures_stop_it_and_keep_its_files_and_its_last_good_snapshot() {
    let mut world = World::new(&[Filesystem]).started();
    world.ask(Request::Snapshot).unwrap();
    let good = world.state().snapshot_id;
    world.work();
    world.inject_failure = |call| matches!(call, Call::Snapshot { .. }).then_some(FailureKind::Permanent);
    world.run_for(359);
    assert_eq!(world.state().status, Running);
    world.run_for(1);
    assert_eq!(
        (world.state().status, world.state().pause_reason, world.state().snapshot_id),
        (Stopped, Some(SnapshotFailed), good)
    );
    assert_eq!(world.current().unwrap().life, Life::Exited);

    assert_eq!(code(world.ask(Request::Wake)), ErrorCode::SandboxStopped);
    world.ask(Request::Resume).unwrap();
    assert_eq!(world.work(), (1, 3));
}

#[test]
fn an_engine_that_is_down_for_an_hour_costs_nothing() {
    let mut world = world();
    world.inject_failure = |_| Some(FailureKind::Temporary);
    world.run_for(3600);
    world.inject_failure = |_| None;
    world.run_for(60);
    assert_eq!(world.state().method, Some(Memory));
    world.ask(Request::Wake).unwrap();
    assert_eq!(world.work(), (2, 2));
}

#[test]
fn a_failed_terminate_keeps_the_sandbox_id_until_a_later_one_works() {
    let mut world = World::new(&[Filesystem]).started();
    let id = world.state().sandbox_id;
    world.inject_failure = |call| matches!(call, Call::Terminate(_)).then_some(FailureKind::Permanent);
    world.run_for(400);
    assert_eq!((world.state().status, world.state().sandbox_id), (Paused, id));
    world.inject_failure = |_| None;
    world.run_for(30);
    assert_eq!((world.state().sandbox_id, world.instances.len()), (None, 0));
}

#[test]
fn a_failed_restore_keeps_the_memory_snapshot() {
    for inject_failure in [
        |call| matches!(call, Call::Resume(_)).then_some(FailureKind::Permanent),
        |_| Some(FailureKind::Temporary),
    ] {
        let mut world = world();
        world.run_for(300);
        world.inject_failure = inject_failure;
        assert_eq!(code(world.ask(Request::Wake)), ErrorCode::SandboxFailed);
        assert_eq!(world.state().method, Some(Memory));
        world.inject_failure = |_| None;
        world.ask(Request::Wake).unwrap();
        assert_eq!(world.work(), (2, 2));
    }
}

#[test]
fn what_is_lost_is_never_replaced_in_silence() {
    let mut world = world();
    world.ask(Request::Snapshot).unwrap();
    world.work();
    world.instances.clear();
    world.ask(Request::Check).unwrap();
    assert_eq!((world.state().restored, world.work()), (Some(Restored::OlderSnapshot), (1, 2)));

    world.run_for(300);
    (world.instances, world.snapshots) = Default::default();
    assert_eq!(code(world.ask(Request::Wake)), ErrorCode::SandboxFailed);
    assert_eq!((world.state().status, world.state().pause_reason), (Stopped, Some(Lost)));
    assert_eq!(code(world.ask(Request::Resume)), ErrorCode::SandboxStopped);
    world.ask(Request::Restart).unwrap();
    assert_eq!((world.state().restored, world.work()), (Some(Restored::Nothing), (1, 1)));
}

#[test]
fn at_expiry_it_migrates_if_in_use_once_work_has_drained_and_sleeps_if_not() {
    let mut world = World::new(&[Memory, Filesystem]);
    world.policy.lifetime = Some(secs(3600));
    let mut world = world.started();
    for name in [LINK, PROXY] {
        world.hold(name, true);
    }
    world.run_for(3310);
    assert_eq!((world.state().status, world.calls.len()), (Migrating, 1));
    world.hold(PROXY, false);
    world.run_for(1);
    assert_eq!(world.work(), (1, 2));
    assert!(!world.instances.contains_key(&Serial(1)));

    world.run_for(3290);
    world.holds.clear();
    world.active_at = world.now;
    world.run_for(10);
    assert_eq!((world.state().pause_reason, world.state().method), (Some(Inactivity), Some(Memory)));
}

#[test]
fn the_gate_is_asked_only_for_a_resume_and_fails_closed() {
    let mut world = World::new(&[Memory]);
    world.policy.gated = true;
    let mut world = world.started();
    world.ask(Request::Wake).unwrap();
    assert!(!world.calls.contains(&Call::AskGate));

    world.ask(Request::Pause).unwrap();
    world.inject_failure = |call| (call == Call::AskGate).then_some(FailureKind::Permanent);
    assert_eq!(code(world.ask(Request::Restart)), ErrorCode::ResumeRefused);
    world.inject_failure = |call| (call == Call::AskGate).then_some(FailureKind::Temporary);
    assert_eq!(code(world.ask(Request::Wake)), ErrorCode::Unavailable);
    assert_eq!(world.state().pause_reason, Some(Requested));
}

#[test]
fn an_orphan_is_paused_unless_in_use_and_a_dead_one_is_settled_at_once() {
    let mut world = world();
    world.orphaned = true;
    world.hold(PROXY, true);
    world.run_for(100);
    world.hold(PROXY, false);
    world.run_for(10);
    world.run_for(0);
    assert_eq!(world.state().pause_reason, Some(Orphaned));

    world.ask(Request::Wake).unwrap();
    world.instances.clear();
    world.run_for(10);
    world.run_for(0);
    assert_eq!(world.state().pause_reason, Some(Lost));
}
