//! A power cut is staged by putting back an older copy of a server's folder.

use std::fs;

use holdfast_tests::{Signal, Stack, signal};
use serde_json::json;

use super::{after_a_reset, copy, numbers, publish_all, put_back, read_from, summary};

/// Copies the folder of a NATS that goes on running afterwards.
fn copy_nats(stack: &Stack) -> impl FnOnce() + use<> {
    let (folder, older, nats) =
        (stack.dir().join("nats/jetstream"), stack.scratch("nats"), stack.pids("nats")[0]);
    signal(nats, Signal::STOP);
    copy(&folder.join("$G/streams/HOLDFAST_LOG"), &older);
    signal(nats, Signal::CONT);
    move || put_back(&older, &folder.join("$G/streams/HOLDFAST_LOG"))
}

async fn stop(stack: &mut Stack) {
    stack.up.signal(Signal::TERM);
    stack.up.exit().await;
}

#[tokio::test]
async fn a_cursor_that_the_log_has_grown_past_again_gets_a_reset_and_every_later_event() {
    let stack = Stack::start(2, "").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let kept = publish_all(&ann, &session, 0..20).await;
    let lose_the_rest = copy_nats(&stack);
    let mut open = ann.via(1).connect(&session).await;
    let lost = publish_all(&ann, &session, 20..70).await;
    for number in 20..70 {
        assert_eq!(open.data().await, number);
    }

    stack.without("nats", async { lose_the_rest() }).await;
    let newest = publish_all(&ann, &session, 100..200).await;

    for expected in after_a_reset(100..200) {
        assert_eq!(summary(&open.frame().await), expected);
    }
    // The second gateway then knows nothing of what it once saw.
    stack.crash("ws-gateway", 1).await;
    for gateway in [ann.via(0), ann.via(1)] {
        assert_eq!(read_from(&gateway, &session, &lost).await, after_a_reset(100..200));
        assert_eq!(read_from(&gateway, &session, &kept).await, numbers(100..200));
        assert_eq!(read_from(&gateway, &session, &newest).await, numbers(0..0));
    }
}

#[tokio::test]
async fn cursors_stay_right_when_no_process_saw_the_loss_and_then_postgres_goes_back_too() {
    let mut stack = Stack::start(1, "").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let kept = publish_all(&ann, &session, 0..5).await;
    let lose_the_rest = copy_nats(&stack);
    let lost = publish_all(&ann, &session, 5..10).await;

    stop(&mut stack).await;
    lose_the_rest();
    let (postgres, older) = (stack.dir().join("postgres/data"), stack.scratch("postgres"));
    copy(&postgres, &older);
    stack.start_again().await;
    let (forgotten, newer) = (ann.new_session().await, publish_all(&ann, &session, 100..110).await);
    assert_eq!(read_from(&ann, &session, &lost).await, after_a_reset(100..110));

    stop(&mut stack).await;
    put_back(&older, &postgres);
    stack.start_again().await;
    publish_all(&ann, &session, 110..115).await;
    assert_eq!(read_from(&ann, &session, &lost).await, after_a_reset(100..115));
    assert_eq!(read_from(&ann, &session, &kept).await, numbers(100..115));
    assert_eq!(read_from(&ann, &session, &newer).await, numbers(110..115));
    assert_eq!(ann.get(&format!("/sessions/{forgotten}")).await.status, 404);
}

/// The link reads nothing, so its replay stands still once the socket's buffers are full.
#[tokio::test]
async fn a_link_in_mid_replay_is_told_of_a_rewind() {
    const LARGE: u64 = 48;
    let stack = Stack::start(1, "gateway = { cache_size = 0, max_queue_size = '2MiB' }").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let start = ann.publish(&session, json!("start")).await;
    let lose_the_rest = copy_nats(&stack);
    for _ in 0..LARGE {
        ann.publish(&session, json!("x".repeat(400 << 10))).await;
    }
    let mut link = ann.resume(&session, &start).await;
    assert!(link.data().await.is_string());

    stack.without("nats", async { lose_the_rest() }).await;
    publish_all(&ann, &session, 0..2 * LARGE).await;

    let (mut frame, mut large) = (link.frame().await, 1);
    while frame["data"].is_string() {
        (frame, large) = (link.frame().await, large + 1);
    }
    assert!(large < LARGE, "the replay was over before the rewind");
    for expected in after_a_reset(0..2 * LARGE - 1) {
        assert_eq!(summary(&frame), expected);
        frame = link.frame().await;
    }
}

#[tokio::test]
async fn nats_syncs_every_second_unless_told_otherwise() {
    let mut stack = Stack::start(1, "").await;
    let config = |stack: &Stack| fs::read_to_string(stack.dir().join("run/nats.conf")).unwrap();
    assert!(config(&stack).contains(r#"sync_interval: "1000ms""#));
    let refused = stack.cli(&["up", "--nats-sync", "never"]).output().unwrap();
    assert!(String::from_utf8_lossy(&refused.stderr).contains("give `always`, or a time"));

    stop(&mut stack).await;
    let mut command = stack.cli(&["up", "--port", "0", "--nats-sync", "always"]);
    let up = holdfast_tests::Process::start(&mut command, stack.scratch("always.log"));
    up.says("Holdfast is up").await;
    assert!(config(&stack).contains(r#"sync_interval: "always""#));
}
