//! Sandboxes that die, and what each change says of its cause.

use holdfast_protocol::{
    ErrorCode,
    sandbox::{ChangeCause, PauseReason, SandboxExit, SandboxStatus, SleepMethod},
};

use super::world::{Life, World};
use crate::{sandbox::*, testing::at};

fn started() -> World {
    World::new(&[SleepMethod::Memory]).started()
}

fn die_after(world: &mut World, seconds: u64) {
    world.run_for(seconds);
    world.current().unwrap().life = Life::Exited;
    let _ = world.ask(Request::Check);
}

#[test]
fn a_loop_backs_off_and_ends_as_stopped_within_a_minute_with_its_cause() {
    let mut world = started();
    while world.state().status == SandboxStatus::Running {
        die_after(&mut world, 1);
        assert_eq!(world.state().error.unwrap(), "the sandbox's command ended with exit code 3: fatal");
    }
    assert_eq!(Vec::from_iter(world.exits.iter().map(|(when, _)| *when)), [1, 2, 4, 7, 12, 21].map(at));
    let state = world.state();
    assert_eq!(
        (state.status, state.pause_reason, state.cause),
        (SandboxStatus::Stopped, Some(PauseReason::Interrupted), Some(ChangeCause::Exit))
    );
    let refusal = world.ask(Request::Wake).unwrap_err();
    assert!(refusal.code == ErrorCode::SandboxStopped && refusal.message.contains("exit code 3: fatal"));

    world.ask(Request::Resume).unwrap();
    assert_eq!((world.work(), world.state().error, world.exits.len()), ((1, 2), None, 6));
}

#[test]
fn deaths_that_are_far_apart_are_no_loop() {
    let mut world = started();
    for _ in 0..20 {
        die_after(&mut world, 61);
        assert_eq!(world.state().status, SandboxStatus::Running);
    }
    assert_eq!(world.exits.len(), 20);
}

#[test]
fn a_first_start_that_dies_fails_at_once_and_quotes_only_the_end() {
    let mut world = World::new(&[SleepMethod::Memory]);
    let exit =
        SandboxExit { out_of_memory: true, output: "é".repeat(9000) + "end", ..SandboxExit::default() };
    world.conclude(Call::Create { instance: Serial(1), from: None }, Outcome::Exited(exit));
    let (state, error) = (world.state(), world.state().error.unwrap());
    assert_eq!((state.pause_reason, world.exits.len()), (Some(PauseReason::StartFailed), 1));
    assert!(error.contains("ran out of memory: é") && error.ends_with("éend"), "{error}");
}

#[test]
fn a_change_names_what_began_it_and_a_request_that_changes_nothing_does_not() {
    let (mut world, ann) = (started(), "ann".parse().unwrap());
    let cause = |world: &World| (world.state().cause.unwrap(), world.state().by);
    world.run_for(301);
    assert_eq!(cause(&world), (ChangeCause::Idle, None));

    for asked_by in [ChangeCause::Preview, ChangeCause::Task] {
        world.origin = Some(Origin::by(asked_by, &ann));
        world.ask(Request::Wake).unwrap();
        assert_eq!(cause(&world), (ChangeCause::Preview, Some(ann.clone())));
    }
    die_after(&mut world, 1);
    assert_eq!(cause(&world), (ChangeCause::Exit, None));
}
