//! The ways in which E2B loses a pause, hangs, and keeps a snapshot.

use holdfast_sandbox::{Error, Observed};
use holdfast_tests::Stack;
use serde_json::json;

use super::rig::{Doubles, Rig, contents, sandbox, session, snapshot};

#[tokio::test]
async fn a_pause_that_fails_is_reported_and_so_is_the_work_that_it_lost() {
    let doubles = Doubles::start();
    let stack = Stack::start(1, &doubles.settings("", "")).await;
    let counter = session(&stack, "e2b").await;
    counter.ask("pause").await.ok();
    counter.write("note", "newer").await;

    doubles.strike("fail", &["pause"]);
    assert_eq!(counter.ask("pause").await.refusal(), (503, "sandbox_failed"));
    assert_eq!(counter.read("note").await, "kept");
    assert_eq!(counter.state().await["restored"], "older_snapshot");

    counter.ask("pause").await.ok();
    assert_eq!(counter.ask("resume").await.ok()["restored"], "memory");
}

#[tokio::test]
async fn a_pause_that_is_still_under_way_is_not_taken_for_a_success() {
    let (rig, name, first) = (Rig::new("e2b"), sandbox("a"), sandbox("b"));
    rig.start(&name).await;
    rig.provider.freeze(&name).await.unwrap();
    rig.provider.resume(&name).await.unwrap();
    rig.doubles.strike("slow", &["pause"]);
    assert!(matches!(rig.provider.freeze(&name).await, Err(Error::Failed(why)) if why.contains("older")));
    assert_eq!(rig.provider.inspect(&name).await, Ok(Observed::Reverted));
    assert!(matches!(rig.provider.resume(&name).await, Err(Error::Failed(_))));
    assert!(matches!(rig.provider.snapshot(&name, &snapshot("a")).await, Err(Error::Failed(_))));

    rig.start(&first).await;
    rig.doubles.strike("fail", &["pause"]);
    assert!(matches!(rig.provider.freeze(&first).await, Err(Error::NotFound(_))));
}

#[tokio::test]
async fn a_snapshot_from_the_same_run_does_not_pass_for_a_pause() {
    let (rig, name) = (Rig::new("e2b"), sandbox("a"));
    let counter = rig.start(&name).await;
    rig.doubles.strike("slow", &["snapshot"]);
    rig.provider.snapshot(&name, &snapshot("a")).await.unwrap();
    counter.put("files/note", "newer").await.unwrap();

    rig.doubles.strike("fail", &["pause"]);
    rig.provider.freeze(&name).await.unwrap_err();
    assert_eq!(rig.provider.inspect(&name).await, Ok(Observed::Reverted));
    assert_eq!(contents(&rig.reach(rig.provider.restart(&name).await).await).await.1, "kept");
}

#[tokio::test]
async fn one_that_hung_when_it_was_paused_wakes_on_its_files_and_with_its_variables() {
    let doubles = Doubles::start();
    let stack = Stack::start(1, &doubles.settings("", "env.GREETING = 'hello'")).await;
    let counter = session(&stack, "e2b").await;
    doubles.strike("hung", &["pause"]);
    counter.ask("pause").await.ok();

    assert_eq!((counter.next().await, counter.read("note").await), (1, "kept".into()));
    assert_eq!(counter.state().await["restored"], "files");
    assert_eq!(counter.get("env/GREETING").await.ok(), "hello");
}

#[tokio::test]
async fn one_that_hung_when_it_was_paused_still_gives_its_files_to_a_snapshot() {
    let (rig, name, saved) = (Rig::new("e2b"), sandbox("a"), snapshot("a"));
    rig.start(&name).await;
    rig.doubles.strike("hung", &["pause"]);
    rig.provider.freeze(&name).await.unwrap();
    rig.provider.snapshot(&name, &saved).await.unwrap();

    assert_eq!(rig.provider.inspect(&name).await, Ok(Observed::Exited));
    let copy = rig.reach(rig.provider.create(&sandbox("b"), &rig.spec, Some(&saved)).await).await;
    assert_eq!(contents(&copy).await, (1, "kept".into()));
}

#[tokio::test]
async fn a_deleted_snapshot_goes_with_the_last_sandbox_that_was_made_from_it() {
    let (rig, source, saved) = (Rig::new("e2b"), sandbox("a"), snapshot("a"));
    rig.start(&source).await;
    rig.provider.snapshot(&source, &saved).await.unwrap();
    rig.provider.terminate(&source).await.unwrap();
    let (running, paused) = (sandbox("b"), sandbox("c"));
    for name in [&running, &paused] {
        rig.provider.create(name, &rig.spec, Some(&saved)).await.unwrap();
    }
    rig.provider.freeze(&paused).await.unwrap();

    rig.provider.delete_snapshot(&saved).await.unwrap();
    rig.provider.terminate(&running).await.unwrap();
    assert_eq!(rig.provider.has_snapshot(&saved).await, Ok(false));
    assert_eq!(rig.provider.list().await.unwrap().snapshots, []);
    assert_eq!(rig.doubles.ask("holdings"), json!({ "sandboxes": 1, "snapshots": 1 }));
    rig.provider.terminate(&paused).await.unwrap();
    rig.doubles.hold_nothing();
}

#[tokio::test]
async fn a_create_that_is_not_listed_yet_is_not_made_twice() {
    let rig = Rig::new("e2b");
    rig.doubles.strike("unlisted", &["create"]);
    rig.start(&sandbox("a")).await;
    assert_eq!((rig.doubles.count("create"), &rig.doubles.ask("holdings")["sandboxes"]), (2, &json!(1)));
}
