//! Restores that wait for a machine, and records from before Modal's V2.

use std::sync::Arc;

use holdfast_sandbox::{
    Error, Observed,
    cloud::{Ledger, MemoryLedger},
};
use holdfast_tests::Stack;
use serde_json::{Value, json};

use super::rig::{Doubles, KEY, Rig, contents, counter_spec, on_both_kinds_of_modal, sandbox, session};

#[tokio::test]
async fn a_restore_that_finds_no_machine_gives_way_to_the_files() {
    let doubles = Doubles::start();
    let stack = Stack::start(1, &doubles.settings("sandboxes.modal.restore_timeout = '1s'", "")).await;
    let counter = session(&stack, "modal").await;
    counter.ask("pause").await.ok();
    doubles.strike("queue", &["SandboxRestore"]);

    assert_eq!((counter.next().await, counter.read("note").await), (1, "kept".into()));
    assert_eq!(counter.state().await["restored"], "files");
    assert_eq!(doubles.ask("holdings")["sandboxes"], 1, "the restore may yet start");
}

on_both_kinds_of_modal!(memory_is_not_given_up_while_modal_does_not_answer);
async fn memory_is_not_given_up_while_modal_does_not_answer(rig: Rig) {
    let name = sandbox("a");
    rig.start(&name).await;
    rig.sleep(&name).await.unwrap();
    let hasty =
        rig.other(KEY, "sandboxes.modal.restore_timeout = '50ms'\nsandboxes.modal.call_timeout = '1s'");
    rig.doubles
        .order("faults", json!({ "faults": [{ "call": "SandboxGetByName", "kind": "hold", "times": 100 }] }));
    assert!(matches!(hasty.resume(&name).await, Err(Error::Unavailable(_))));

    rig.doubles.calm();
    assert_eq!(rig.provider.inspect(&name).await, Ok(Observed::Checkpointed));
    assert_eq!(contents(&rig.reach(rig.provider.resume(&name).await).await).await, (2, "kept".into()));
}

/// 0.1.0 needs the field `definition`.
#[tokio::test]
async fn the_release_cannot_mistake_a_v2_sandbox_for_one_that_is_gone() {
    let (doubles, ledger) = (Doubles::start(), Arc::new(MemoryLedger::default()) as Arc<dyn Ledger>);
    let (provider, _) = doubles.0.provider("modal", &doubles.0.settings(KEY), "test", &ledger).unwrap();
    provider.create(&sandbox("a"), &counter_spec(), None).await.unwrap();
    let record = ledger.get("modal.test.sandbox.a").await.unwrap().unwrap();
    assert_eq!(serde_json::from_str::<Value>(&record).unwrap().get("definition"), None);
}
