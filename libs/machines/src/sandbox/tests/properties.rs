//! Any mix of requests, use, time, crashes and failing calls.

use holdfast_protocol::sandbox::{PauseReason, Restored, SandboxStatus, SleepMethod::*};
use proptest::{prelude::*, sample::select};

use super::world::{Life, World, failure};
use crate::{
    holds::PROXY,
    sandbox::{Call, FailureKind, Request, Step},
    testing::{secs, seeded},
};

#[derive(Clone, Copy, Debug)]
enum Action {
    Ask(Request),
    /// As ingress does it: take the hold, then read the state.
    Use,
    Leave,
    Wait(u64),
    Step,
    /// The call is made, and the driver dies before it stores the outcome.
    Crash,
    /// The call fails; with `true`, after it has taken effect.
    Fail(FailureKind, bool),
    ProcessesDie,
}

fn action() -> impl Strategy<Value = Action> {
    use Request::*;
    prop_oneof![
        3 => select(vec![Wake, Wake, Wake, Resume, Pause, Pause, Snapshot, Restart, Check, Complete, Delete]).prop_map(Action::Ask),
        3 => Just(Action::Use),
        3 => Just(Action::Leave),
        4 => select(vec![1, 30, 300, 2000]).prop_map(Action::Wait),
        20 => Just(Action::Step),
        3 => Just(Action::Crash),
        4 => select(vec![(FailureKind::Temporary, true), (FailureKind::Temporary, false), (FailureKind::Permanent, false)]).prop_map(|(kind, done)| Action::Fail(kind, done)),
        1 => Just(Action::ProcessesDie),
    ]
}

/// What the user is entitled to find.
#[derive(Default)]
struct Promise {
    memory: u32,
    files: u32,
    /// A request is being served by an instance that was running when its hold was taken.
    in_use: bool,
}

fn apply(world: &mut World, promise: &mut Promise, action: Action) {
    let call = if let Step::Call(call) = world.next_step() { Some(call) } else { None };
    match (action, call) {
        (Action::Ask(request), _) => world.requests.push_back(request),
        (Action::Use, _) => {
            world.hold(PROXY, true);
            if world.sandbox.running().is_some() && world.current().is_some_and(|it| it.life == Life::Running)
            {
                let (memory, files) = world.work();
                assert!(files > promise.files && memory > promise.memory, "work was lost in silence");
                *promise = Promise { memory, files, in_use: true };
            }
        }
        (Action::Leave, _) => {
            world.hold(PROXY, false);
            promise.in_use = false;
        }
        (Action::Wait(seconds), _) => world.now += secs(seconds),
        (Action::Crash, Some(call)) => drop(world.perform(call)),
        (Action::Fail(kind, done), Some(call)) => {
            let _ = done.then(|| world.perform(call));
            world.conclude(call, failure(kind));
        }
        (Action::ProcessesDie, _) => {
            if let Some(instance) = world.current().filter(|it| it.life == Life::Running) {
                (instance.life, promise.memory) = (Life::Exited, 0);
            }
        }
        _ => drop(world.step()),
    }
}

fn check(world: &mut World, promise: &mut Promise) {
    let state = world.state();
    assert!(world.instances.values().filter(|it| it.life == Life::Running).count() <= 1, "two are running");
    assert!(
        world
            .instances
            .keys()
            .chain(world.snapshots.keys())
            .all(|&serial| world.sandbox.accounts_for(serial)),
        "a leak"
    );

    // Only a request, or expiry, may take it from under a user.
    promise.in_use &= world.requests.is_empty() && state.status != SandboxStatus::Migrating;
    assert!(
        !(promise.in_use
            && matches!(
                world.next_step(),
                Step::Call(Call::Checkpoint(_) | Call::Freeze(_) | Call::Snapshot { .. })
            ))
    );

    if state.status == SandboxStatus::Paused {
        let snapshot = world.sandbox.snapshot.is_some_and(|serial| world.snapshots.contains_key(&serial));
        assert!(snapshot || world.current().is_some(), "paused with nothing behind it");
    }
    if matches!(state.pause_reason, Some(PauseReason::Deleted | PauseReason::AutomationCompleted)) {
        *promise = Promise::default();
    }
    assert_ne!(state.pause_reason, Some(PauseReason::Lost), "the provider lost nothing");
    if state.restored.is_some_and(|restored| restored != Restored::Memory)
        && world.current().is_some_and(|it| it.memory == 0)
    {
        promise.memory = 0;
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn nothing_is_lost_doubled_or_leaked_and_all_settles(
        methods in select(vec![&[Memory, Pause, Filesystem][..], &[Pause, Filesystem], &[Filesystem], &[Memory], &[]]),
        expires: bool, gated: bool, pause_renews: bool, snapshot_freezes: bool, limited: bool,
        actions in prop::collection::vec(action(), 0..200),
    ) {
        let (mut world, mut promise) = (World::new(methods), Promise::default());
        (world.policy.lifetime, world.policy.gated) = (expires.then(|| secs(3600)), gated);
        (world.policy.pause_renews, world.policy.snapshot_freezes) = (pause_renews, snapshot_freezes);
        (world.max_run, world.memory_kept) = (limited.then_some(2400), limited.then_some(2400));
        for action in actions {
            apply(&mut world, &mut promise, action);
            check(&mut world, &mut promise);
        }

        world.requests.push_back(Request::End);
        world.run_for(3600);
        prop_assert!(world.requests.is_empty() && world.instances.is_empty() && world.snapshots.is_empty());
        prop_assert_eq!((world.state().pause_reason, world.step()), (Some(PauseReason::SessionEnded), Err(None)));
    }
}
