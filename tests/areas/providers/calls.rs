//! Each cloud's provider, when the cloud behaves.

use std::time::SystemTime;

use holdfast_sandbox::{
    Endpoint, Error, Observed, Spec,
    conformance::{Outcome, Suite},
};
use reqwest::Method;
use serde_json::json;

use super::rig::{KEY, Rig, contents, on_both_clouds, sandbox, snapshot};

on_both_clouds!(conforms);
async fn conforms(rig: Rig) {
    let report = Suite { provider: &*rig.provider, counter: &rig.spec, http: &rig.http }.run().await;
    println!("{report}");
    assert!(report.passed());
    // E2B takes no memory snapshots, and Modal does not pause.
    let skipped = report.cases.iter().filter(|case| matches!(case.outcome, Outcome::Skipped(_))).count();
    assert_eq!(skipped, rig.either(2, 1));
    let versions = rig.doubles.ask("modal_versions");
    assert!(versions.as_array().unwrap().iter().all(|it| *it == if rig.is_modal_v1 { 1 } else { 2 }));
    rig.doubles.hold_nothing();
}

#[tokio::test]
async fn at_e2b_ports_are_private_and_the_timeout_only_pauses() {
    let (rig, name) = (Rig::new("e2b"), sandbox("a"));
    rig.start(&name).await;
    let web = rig.provider.resume(&name).await.unwrap().remove("web").unwrap();
    let stranger = Endpoint { pass: None, ..web }.request(&rig.http, Method::GET, "next");
    assert_eq!(stranger.send().await.unwrap().status(), 403);

    // It asked for 24 hours, and the plan allows one.
    let left = rig.provider.deadline(&name).await.unwrap().unwrap().duration_since(SystemTime::now());
    assert!((3000..=3600).contains(&left.unwrap().as_secs()));
    rig.doubles.ask("time_out");
    assert_eq!(rig.provider.inspect(&name).await, Ok(Observed::Frozen));
    assert!(rig.provider.deadline(&name).await.unwrap().unwrap() <= SystemTime::now());
    assert_eq!(contents(&rig.reach(rig.provider.resume(&name).await).await).await, (2, "kept".into()));

    let unknown = Spec { command: vec!["no-such-program".into()], ..rig.spec.clone() };
    let refused = rig.provider.create(&sandbox("b"), &unknown, None).await;
    assert!(matches!(&refused, Err(Error::Invalid(why)) if why.contains("no-such-program")), "{refused:?}");
}

#[tokio::test]
async fn what_modal_ends_comes_back_on_its_last_files_and_says_that_they_are_older() {
    let (rig, name, unsaved) = (Rig::new("modal"), sandbox("a"), sandbox("b"));
    rig.start(&unsaved).await;
    rig.start(&name).await;
    rig.sleep(&name).await.unwrap();
    rig.reach(rig.provider.resume(&name).await).await.put("files/note", "newer").await.unwrap();
    rig.doubles.ask("time_out");

    assert_eq!(rig.provider.inspect(&unsaved).await, Ok(Observed::Missing));
    assert!(matches!(rig.provider.restart(&unsaved).await, Err(Error::NotFound(_))));
    assert_eq!(rig.provider.inspect(&name).await, Ok(Observed::Reverted));
    assert!(matches!(rig.provider.checkpoint(&name).await, Err(Error::Failed(_))));
    assert!(matches!(rig.provider.snapshot(&name, &snapshot("a")).await, Err(Error::Failed(_))));
    assert_eq!(contents(&rig.reach(rig.provider.restart(&name).await).await).await, (1, "kept".into()));
}

#[tokio::test]
async fn a_chain_of_memory_snapshots_has_the_deadline_of_its_first() {
    let (rig, name) = (Rig::new("modal"), sandbox("a"));
    rig.start(&name).await;
    let mut deadlines = Vec::new();
    for restart in [false, true, false] {
        rig.sleep(&name).await.unwrap();
        deadlines.push(rig.provider.deadline(&name).await.unwrap().unwrap());
        rig.provider.resume(&name).await.unwrap();
        if restart {
            rig.provider.halt(&name).await.unwrap();
            rig.provider.restart(&name).await.unwrap();
        }
    }
    assert!(deadlines[0] == deadlines[1] && deadlines[1] < deadlines[2], "{deadlines:?}");

    let hasty = rig.other(KEY, "sandboxes.modal.memory_kept = '1ms'");
    let other = sandbox("b");
    rig.start(&other).await;
    hasty.checkpoint(&other).await.unwrap();
    assert_eq!(hasty.inspect(&other).await, Ok(Observed::Exited));
}

#[tokio::test]
async fn the_doubles_refuse_what_the_vendors_descriptions_do_not_have() {
    let rig = Rig::new("e2b");
    let url = format!("{}/v2/sandboxes", holdfast_tests::text(&rig.doubles.ask("addresses")["e2b"]));
    for body in [json!({ "templateID": "im-base", "auto_pause": true }), json!({ "timeout": 1 })] {
        let answer = rig.http.post(&url).header("x-api-key", "hunter2-ours-1").json(&body).send().await;
        assert_eq!(answer.unwrap().status(), 400);
    }
    assert_eq!(rig.doubles.ask("violations").as_array().unwrap().len(), 2);

    // An id in field 1, and then in field 9, which the message does not have.
    let strays =
        |bytes: &[u8]| rig.doubles.order("strays", json!({ "message": "SandboxWaitRequest", "data": bytes }));
    assert_eq!(strays(b"\x0a\x01a"), json!([]));
    assert_eq!(strays(b"\x4a\x01a"), json!(["SandboxWaitRequest has no such field 9"]));
}
