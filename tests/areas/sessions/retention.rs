//! A resume is exact, or it says why not.

use std::{fs, process::Command};

use holdfast_tests::{Api, Stack, until};
use serde_json::{Value, json};

const SHORT: &str = "log.retention = \"2s\"\nlog.trim_interval = \"100ms\"";

async fn all_expired(api: &Api, session: &str) {
    until("the session's events to expire", async || api.history(session).await.is_empty()).await;
}

fn summary(frames: &[Value]) -> Vec<Value> {
    frames
        .iter()
        .map(|frame| if frame["type"] == "reset" { &frame["reason"] } else { &frame["data"] })
        .cloned()
        .collect()
}

#[tokio::test]
async fn a_quiet_session_resumes_without_a_reset_however_old_its_cursor() {
    let stack = Stack::start(2, SHORT).await;
    let ann = stack.user("ann").await;
    let (never, once, busy) = (ann.new_session().await, ann.new_session().await, ann.new_session().await);
    let never_cursor = ann.connect(&never).await.cursor;
    let once_cursor = ann.publish(&once, json!("seen")).await;
    ann.publish(&busy, json!("noise")).await;
    for session in [&never, &once, &busy] {
        all_expired(&ann, session).await;
    }
    // With all expired, this also shows that the log keeps its numbering.
    stack.crash("nats", 0).await;
    stack.crash("ws-gateway", 1).await;

    assert_eq!(ann.via(1).resume(&never, &never_cursor).await.replayed().await, [] as [Value; 0]);
    let mut resumed = ann.via(1).resume(&once, &once_cursor).await;
    assert_eq!(resumed.replayed().await, [] as [Value; 0]);
    ann.publish(&once, json!("new")).await;
    assert_eq!(resumed.data().await, "new");
}

#[tokio::test]
async fn a_cursor_past_retention_gets_a_reset_and_the_link_goes_on() {
    let stack = Stack::start(1, SHORT).await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let cursor = ann.publish(&session, json!("seen")).await;
    ann.publish(&session, json!("missed")).await;
    all_expired(&ann, &session).await;

    assert_eq!(summary(&ann.resume(&session, "oldest").await.replayed().await), ["expired"]);
    let mut socket = ann.resume(&session, &cursor).await;
    assert_eq!(summary(&socket.replayed().await), ["expired"]);
    assert_eq!(ann.resume(&session, &socket.cursor).await.replayed().await, [] as [Value; 0]);
    ann.publish(&session, json!("new")).await;
    assert_eq!(socket.data().await, "new");

    let page = ann.get(&format!("/sessions/{session}/history?cursor={cursor}")).await.ok();
    assert_eq!(page["reset"]["reason"], "expired");
}

#[tokio::test]
async fn a_wiped_log_resets_open_links_and_old_cursors() {
    let stack = Stack::start(2, "").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let cursor = ann.publish(&session, json!("old")).await;
    let mut open = ann.via(1).connect(&session).await;
    assert_eq!(open.replayed().await, [] as [Value; 0]);

    stack.without("nats", async { fs::remove_dir_all(stack.dir().join("nats/jetstream")).unwrap() }).await;
    // Enough that the old cursor's number exists in the new log.
    for n in 0..5 {
        ann.publish(&session, json!(n)).await;
    }

    for socket in [&mut open, &mut ann.resume(&session, &cursor).await] {
        assert_eq!(socket.frame().await["reason"], "log_replaced");
        for n in 0..5 {
            assert_eq!(socket.data().await, n);
        }
    }
    // The work queue went too, and comes back.
    let link = open.link.clone();
    open.close(1000).await;
    ann.link_record(&session, &link, |record| record["disconnect"]["reason"] == "normal_closure").await;
}

#[tokio::test]
async fn a_log_that_lost_its_newest_events_resets_those_who_saw_them() {
    let stack = Stack::start(1, "").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let (store, backup) = (stack.dir().join("nats/jetstream"), stack.scratch("backup"));
    ann.publish(&session, json!("kept")).await;
    stack
        .without("nats", async {
            assert!(Command::new("cp").arg("-a").args([&store, &backup]).status().unwrap().success())
        })
        .await;

    let mut open = ann.connect(&session).await;
    for n in 0..20 {
        ann.publish(&session, json!(n)).await;
        assert_eq!(open.data().await, n);
    }
    let cursor = open.cursor.clone();
    stack
        .without("nats", async {
            fs::remove_dir_all(&store).and_then(|()| fs::rename(&backup, &store)).unwrap()
        })
        .await;

    assert_eq!(open.frame().await["reason"], "log_rewound");
    assert_eq!(ann.resume(&session, &cursor).await.frame().await["reason"], "log_rewound");
    ann.publish(&session, json!("new")).await;
    assert_eq!(open.data().await, "new");
}
