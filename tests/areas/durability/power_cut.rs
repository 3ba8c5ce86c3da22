//! A power cut is staged by putting back an older copy of a server's folder.

use std::fs;

use holdfast_tests::{Signal, Socket, Stack, servers::Nats, signal};
use serde_json::{Value, json};

use super::{after_a_reset, copy, numbers, publish_all, put_back, read_from, summary};

/// Copies the folder of a NATS that goes on running afterwards.
pub fn copy_nats(stack: &Stack) -> impl FnOnce() + use<> {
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

/// Far more than a socket's buffers take, so the replay stands still while the link reads nothing.
const LARGE_EVENTS: u64 = 48;

/// Also returns what loses all that the link is being sent.
async fn link_in_mid_replay() -> (Stack, String, Socket, impl FnOnce()) {
    let stack = Stack::start(1, "gateway = { max_queue_size = '2MiB' }").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let start = ann.publish(&session, json!("start")).await;
    let lose_the_rest = copy_nats(&stack);
    for _ in 0..LARGE_EVENTS {
        ann.publish(&session, json!("x".repeat(400 << 10))).await;
    }
    let mut link = ann.resume(&session, &start).await;
    assert!(link.data().await.is_string());
    (stack, session, link, lose_the_rest)
}

async fn frame_after_the_large_events(link: &mut Socket) -> Value {
    for _ in 1..LARGE_EVENTS {
        match link.frame().await {
            large if large["data"].is_string() => {}
            other => return other,
        }
    }
    panic!("the replay was over before the rewind")
}

#[tokio::test]
async fn a_link_in_mid_replay_is_told_of_a_rewind() {
    let (stack, session, mut link, lose_the_rest) = link_in_mid_replay().await;
    stack.without("nats", async { lose_the_rest() }).await;
    publish_all(&stack.user("ann").await, &session, 0..2 * LARGE_EVENTS).await;

    assert_eq!(frame_after_the_large_events(&mut link).await["reason"], "log_rewound");
    for number in 0..2 * LARGE_EVENTS {
        assert_eq!(link.data().await, number);
    }
}

/// A service of an older release knows no epochs, and may write past the loss before one begins.
#[tokio::test]
async fn and_also_of_a_rewind_that_no_epoch_shows() {
    let (stack, session, mut link, lose_the_rest) = link_in_mid_replay().await;
    let write_without_an_epoch = async {
        lose_the_rest();
        let (folder, mut nats) = (stack.dir().join("nats/jetstream"), Nats::start().await);
        nats.stop().await;
        put_back(&folder, &nats.folder().join("jetstream"));
        nats.start_again().await;
        let jetstream = async_nats::jetstream::new(nats.client().await);
        let log = jetstream.get_stream("HOLDFAST_LOG").await.unwrap();
        let subject = log.cached_info().config.subjects[0].replace('*', "marker");
        for _ in 0..2 * LARGE_EVENTS {
            jetstream.publish(subject.clone(), "".into()).await.unwrap().await.unwrap();
        }
        nats.stop().await;
        copy(&nats.folder().join("jetstream"), &folder);
    };
    stack.without("nats", write_without_an_epoch).await;

    assert_eq!(frame_after_the_large_events(&mut link).await["reason"], "log_rewound");
    stack.user("ann").await.publish(&session, json!(1)).await;
    assert_eq!(link.data().await, 1);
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
