//! Providers that set deadlines of their own.

use holdfast_protocol::sandbox::{Restored, SandboxStatus::*, SleepMethod::*};

use super::world::{World, failure};
use crate::{
    holds::LINK,
    sandbox::{Call, Edge, EdgeToken, Endpoint, FailureKind, Outcome, Request, Sandbox, Serial},
    testing::{at, secs},
};

const WEEK: u64 = 7 * 24 * 3600;

fn e2b() -> World {
    let mut world = World::new(&[Pause, Filesystem]);
    (world.policy.pause_renews, world.policy.snapshot_freezes, world.policy.free_after) = (true, false, None);
    world.max_run = Some(3600);
    world.started()
}

fn modal() -> World {
    let mut world = World::new(&[Memory, Filesystem]);
    (world.policy.snapshot_freezes, world.max_run, world.memory_kept) = (false, Some(3600), Some(WEEK));
    world.started()
}

#[test]
fn the_earlier_of_the_providers_limit_and_the_templates_counts() {
    for (lifetime, expected) in [(None, 3600), (Some(7200), 3600), (Some(1000), 1000)] {
        let mut world = World::new(&[Filesystem]);
        (world.max_run, world.policy.lifetime) = (Some(3600), lifetime.map(secs));
        assert_eq!(world.started().sandbox.running().unwrap().expires_at, Some(at(expected)));
    }
}

#[test]
fn a_pause_renews_one_that_is_in_use_and_keeps_its_memory() {
    let mut world = e2b();
    world.hold(LINK, true);
    world.run_for(3300);
    assert_eq!(world.calls[1..], [Call::Freeze(Serial(1)), Call::Resume(Serial(1))]);
    assert_eq!((world.work(), world.sandbox.running().unwrap().expires_at), ((2, 2), Some(at(6900))));

    world.inject_failure = |call| matches!(call, Call::Freeze(_)).then_some(FailureKind::Permanent);
    world.run_for(3300);
    assert_eq!((world.work(), world.state().restored), ((1, 3), Some(Restored::Files)));
}

#[test]
fn a_memory_snapshot_gives_way_to_a_filesystem_one_before_it_expires() {
    let mut world = modal();
    world.run_for(WEEK - 1);
    assert_eq!(world.state().method, Some(Memory));
    world.inject_failure = |_| Some(FailureKind::Temporary);
    world.run_for(1);
    assert_eq!(world.state().method, Some(Memory));
    world.inject_failure = |_| None;
    world.run_for(30);
    assert_eq!((world.state().method, world.instances.len(), world.step()), (Some(Filesystem), 0, Err(None)));

    world.ask(Request::Wake).unwrap();
    assert_eq!((world.work(), world.state().restored), ((1, 2), Some(Restored::Files)));
}

#[test]
fn one_that_was_never_frozen_is_ended_before_its_successor_starts() {
    let mut world = modal();
    world.inject_failure = |call| matches!(call, Call::Terminate(_)).then_some(FailureKind::Temporary);
    world.ask(Request::Restart).unwrap_err();
    assert_eq!((world.state().status, world.instances.len()), (Paused, 1));
    world.inject_failure = |_| None;
    world.ask(Request::Wake).unwrap();
    assert_eq!((world.work(), world.instances.len()), ((1, 2), 1));
}

#[test]
fn older_files_are_never_passed_off_as_the_latest() {
    let mut world = modal();
    world.requests.push_back(Request::Check);
    world.conclude(Call::Inspect(Serial(1)), Outcome::Reverted);
    world.run_for(0);
    assert_eq!(world.state().restored, Some(Restored::OlderSnapshot));
}

#[test]
fn a_restart_on_older_files_that_is_cut_short_still_says_that_they_are_older() {
    let mut world = e2b();
    world.requests.push_back(Request::Check);
    world.conclude(Call::Inspect(Serial(1)), Outcome::Reverted);
    world.conclude(Call::Restart(Serial(1)), failure(FailureKind::Temporary));
    world.conclude(Call::Inspect(Serial(1)), Outcome::Exited(Default::default()));
    world.run_for(1);
    assert_eq!(world.state().restored, Some(Restored::OlderSnapshot));
}

#[test]
fn rows_from_before_the_clouds_still_load_and_a_pass_is_never_shown() {
    let mut row = serde_json::to_value(&modal().sandbox).unwrap();
    row.as_object_mut().unwrap().remove("memory_until").unwrap();
    row["run"]["endpoints"]["web"] = "127.0.0.1:12000".into();
    let sandbox: Sandbox = serde_json::from_value(row).unwrap();
    assert_eq!(sandbox.running().unwrap().endpoints["web"], Endpoint::Direct("127.0.0.1:12000".into()));

    let pass = Some(EdgeToken { header: "token".into(), token: "hunter2".into() });
    assert!(!format!("{:?}", Edge { address: "a:443".into(), pass }).contains("hunter2"));
}
