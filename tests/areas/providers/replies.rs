//! Replies that are lost, late, or failures in disguise.

use holdfast_sandbox::{Error, Observed, Result};
use serde_json::json;

use super::rig::{KEY, Rig, contents, on_both_clouds, on_both_kinds_of_modal, sandbox, snapshot};

/// Takes a sandbox through every call of the provider. In each, the first reply to each of `calls` is lost.
async fn live(rig: &Rig, calls: &[&str]) {
    // A new one, which has yet to look up its Modal app.
    let (provider, lost) = (rig.other(KEY, ""), &*calls.join(" or "));
    let (name, heir, saved) = (sandbox("a"), sandbox("b"), snapshot("a"));
    macro_rules! call {
        ($call:expr) => {{
            rig.doubles.strike("lose", calls);
            let outcome: Result<_> = $call.await;
            rig.doubles.calm();
            outcome.unwrap_or_else(|error| panic!("{} without a reply to {lost}: {error}", stringify!($call)))
        }};
    }

    let counter = rig.reach(Ok(call!(provider.create(&name, &rig.spec, None)))).await;
    counter.put("files/note", lost).await.unwrap();
    assert_eq!(counter.next().await.unwrap(), 1);
    call!(rig.either(provider.freeze(&name), provider.checkpoint(&name)));
    assert_eq!(call!(provider.inspect(&name)), rig.either(Observed::Frozen, Observed::Checkpointed));
    let counter = rig.reach(Ok(call!(provider.resume(&name)))).await;
    call!(provider.snapshot(&name, &saved));
    assert_eq!(contents(&counter).await, (2, lost.into()));

    call!(provider.halt(&name));
    assert_eq!(contents(&rig.reach(Ok(call!(provider.restart(&name)))).await).await, (1, lost.into()));
    assert_eq!(rig.doubles.ask("holdings")["sandboxes"], 1, "a twin, without a reply to {lost}");
    call!(provider.terminate(&name));
    let counter = rig.reach(Ok(call!(provider.create(&heir, &rig.spec, Some(&saved))))).await;
    call!(provider.delete_snapshot(&saved));
    assert_eq!(contents(&counter).await, (1, lost.into()));
    let all = call!(provider.list());
    assert!(all.sandboxes.len() == 1 && all.snapshots.is_empty(), "{all:?}");
    call!(provider.terminate(&heir));
    rig.doubles.hold_nothing();
}

on_both_clouds!(a_lost_reply_at_each_call_loses_and_doubles_nothing);
async fn a_lost_reply_at_each_call_loses_and_doubles_nothing(rig: Rig) {
    let makers = rig.either(&["create", "snapshot", "pause"][..], &["SandboxCreate", "SandboxRestore"]);
    let made = || Vec::from_iter(makers.iter().map(|call| rig.doubles.count(call)));
    let mut served = rig.doubles.ask("served")[rig.cloud].take();
    served.as_array_mut().unwrap().retain(|call| rig.is_modal_v1 || call != "SandboxSnapshotWait");
    // These are for the guest, which the counter does not have.
    served.as_array_mut().unwrap().retain(|call| !call.as_str().unwrap().starts_with("Mount"));
    let names = Vec::from_iter(served.as_array().unwrap().iter().map(|call| call.as_str().unwrap()));
    // Three at a time, since a call of the provider is tried only five times.
    for (lives, calls) in (1..).zip(names.chunks(3)) {
        live(&rig, calls).await;
        // Their outcome was looked up, so none of these was ever sent again.
        let in_each_life = rig.either(&[2, 1, 2][..], &[3, 1]);
        assert_eq!(made(), Vec::from_iter(in_each_life.iter().map(|count| count * lives)), "{calls:?}");
    }
    assert_eq!(rig.doubles.ask("struck"), served);
}

on_both_clouds!(a_429_is_waited_out);
/// The doubles count a request that comes before the time they named as a violation.
async fn a_429_is_waited_out(rig: Rig) {
    let (name, create) = (sandbox("a"), rig.either("create", "SandboxCreate"));
    rig.doubles.strike("throttle", &[create, rig.either("pause", "SandboxSnapshot")]);
    rig.start(&name).await;
    rig.sleep(&name).await.unwrap();
    assert_eq!((rig.doubles.calm(), rig.doubles.count(create)), (0, 2));

    if rig.cloud == "e2b" {
        rig.doubles.strike("spent", &["get"]);
        for _ in 0..2 {
            assert_eq!(rig.provider.inspect(&name).await, Ok(Observed::Frozen));
        }
    }

    // With no time named, it is tried a few times. Then the error says why, and the memory is kept.
    let wake = rig.either("connect", "SandboxRestore");
    rig.doubles.order("faults", json!({ "faults": [{ "call": wake, "kind": "full", "times": 100 }] }));
    let refused = rig.provider.resume(&name).await;
    let cause = rig.either("429", "ResourceExhausted");
    assert!(matches!(&refused, Err(Error::Unavailable(why)) if why.contains(cause)), "{refused:?}");
    assert_eq!(rig.doubles.calm(), 95);
    assert_eq!(contents(&rig.reach(rig.provider.resume(&name).await).await).await, (2, "kept".into()));
}

on_both_clouds!(a_reply_that_never_comes_ends_at_the_deadline_and_another_caller_carries_on);
async fn a_reply_that_never_comes_ends_at_the_deadline_and_another_caller_carries_on(rig: Rig) {
    let name = sandbox("a");
    let look = rig.either("list_sandboxes", "SandboxList");
    rig.doubles.order("faults", json!({ "faults": [{ "call": look, "kind": "hold", "times": 100 }] }));
    for limit in ["request_timeout = '20ms'", "call_timeout = '200ms'"] {
        let hasty = rig.other(KEY, &format!("sandboxes.{}.{limit}", rig.cloud));
        assert!(matches!(hasty.list().await, Err(Error::Unavailable(_))));
    }

    // The first caller is dropped where it stands, as if it had been killed.
    let create = rig.either("create", "SandboxCreate");
    rig.doubles.strike("hold", &[create]);
    let arrived =
        holdfast_tests::until("the sandbox", async || rig.doubles.ask("holdings")["sandboxes"] == 1);
    tokio::select! {
        outcome = rig.provider.create(&name, &rig.spec, None) => panic!("it had no reply, yet gave {outcome:?}"),
        () = arrived => {}
    }
    assert_eq!(rig.provider.inspect(&name).await, Ok(Observed::Missing));
    assert_eq!(rig.provider.list().await.unwrap().sandboxes[0].name, name);
    rig.start(&name).await;
    assert_eq!(rig.doubles.count(create), 1);
}

on_both_kinds_of_modal!(a_failure_inside_a_grpc_ok_is_a_failure_and_costs_no_files);
async fn a_failure_inside_a_grpc_ok_is_a_failure_and_costs_no_files(rig: Rig) {
    let name = sandbox("a");
    let is_named = |error: Error| matches!(error, Error::Failed(why) if why.contains("the worker was lost"));
    rig.doubles.strike("fail", &["SandboxGetTunnels"]);
    assert!(is_named(rig.provider.create(&name, &rig.spec, None).await.unwrap_err()));
    rig.doubles.hold_nothing();
    rig.start(&name).await;

    rig.sleep(&name).await.unwrap();
    rig.doubles.strike("fail", &["SandboxRestore"]);
    assert!(is_named(rig.provider.resume(&name).await.unwrap_err()));
    let counter = rig.reach(rig.provider.resume(&name).await).await;
    assert_eq!(contents(&counter).await, (2, "kept".into()));

    counter.put("files/note", "newer").await.unwrap();
    rig.doubles.strike("fail", &["SandboxSnapshot"]);
    assert!(is_named(rig.sleep(&name).await.unwrap_err()));
    assert_eq!(rig.provider.inspect(&name).await, Ok(Observed::Exited));
    assert_eq!(contents(&rig.reach(rig.provider.restart(&name).await).await).await, (1, "newer".into()));
}

on_both_kinds_of_modal!(a_memory_snapshot_whose_id_never_arrives_costs_no_files);
async fn a_memory_snapshot_whose_id_never_arrives_costs_no_files(rig: Rig) {
    let (name, saved) = (sandbox("a"), snapshot("a"));
    rig.start(&name).await;
    rig.doubles.strike("forget", &["SandboxSnapshot"]);
    let failed = rig.sleep(&name).await;
    let cause = if rig.is_modal_v1 { "SandboxSnapshot ended in" } else { "TaskSnapshotMemory ended in" };
    assert!(matches!(&failed, Err(Error::Failed(why)) if why.contains(cause)), "{failed:?}");

    // As the driver goes on: to the next method.
    rig.provider.snapshot(&name, &saved).await.unwrap();
    rig.provider.terminate(&name).await.unwrap();
    let heir = rig.reach(rig.provider.create(&sandbox("b"), &rig.spec, Some(&saved)).await).await;
    assert_eq!(contents(&heir).await, (1, "kept".into()));
}
