//! Slow readers and floods are bounded, and are nobody else's problem.

use futures_util::SinkExt;
use holdfast_tests::{Stack, eventually};
use serde_json::json;
use tokio_tungstenite::tungstenite::Message;

#[tokio::test]
async fn a_slow_reader_is_closed_and_resumes_while_a_quick_one_gets_all() {
    let stack =
        Stack::start(1, "gateway = { max_queue_size = \"1MiB\", max_message_size = \"256KiB\" }").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let (mut slow, mut quick) = (ann.connect(&session).await, ann.connect(&session).await);

    // Until the queue and both kernels' buffers are full.
    let mut sent = 0;
    let record = eventually("the slow reader to be closed", async || {
        for _ in 0..10 {
            ann.publish(&session, json!([sent, "x".repeat(200 << 10)])).await;
            assert_eq!(quick.data().await[0], sent);
            sent += 1;
        }
        Some(ann.link_record(&session, &slow.link, |_| true).await)
            .filter(|record| !record["disconnect"].is_null())
    })
    .await;
    assert_eq!(
        [&record["disconnect"]["reason"], &record["disconnect"]["detail"]],
        ["timeout", "slow_reader"]
    );

    let mut got = 0;
    while let Ok(frame) = slow.frame_or_close().await {
        assert_eq!(frame["data"][0], got);
        got += 1;
    }
    // More than the queue holds, so replay has to go at the reader's pace.
    assert!(sent - got > 5);
    let mut resumed = ann.resume(&session, &slow.cursor).await;
    for n in got..sent {
        assert_eq!(resumed.data().await[0], n);
    }
}

#[tokio::test]
async fn a_flood_of_frames_is_refused_and_other_links_are_served() {
    let stack = Stack::start(1, "gateway = { frames_per_second = 1, frame_burst = 20 }").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let (mut flooder, mut other) = (ann.connect(&session).await, ann.connect(&session).await);

    for n in 0..500 {
        flooder
            .raw
            .feed(Message::text(json!({ "type": "publish", "id": n.to_string(), "data": n }).to_string()))
            .await
            .unwrap();
    }
    flooder.raw.flush().await.unwrap();
    let mut acked = 0;
    let refusal = loop {
        match flooder.answer().await {
            ack if ack["type"] == "ack" => acked += 1,
            refusal => break refusal,
        }
    };
    assert!(acked >= 20);
    assert_eq!([&refusal["code"], &refusal["id"]], ["rate_limited", &acked.to_string()]);
    assert_eq!(other.ask(json!({ "type": "publish", "id": "mine", "data": 0 })).await["type"], "ack");
}

#[tokio::test]
async fn a_flood_of_requests_or_links_is_refused_and_other_users_are_served() {
    let stack =
        Stack::start(1, "gateway = { requests_per_second = 1, request_burst = 10, max_links = 2 }").await;
    let (ann, bob) = (stack.user("ann").await, stack.user("bob").await);

    let refused = eventually("a refusal", async || {
        Some(ann.get("/sessions").await).filter(|answer| answer.status != 200)
    })
    .await;
    assert_eq!(refused.refusal(), (429, "rate_limited"));
    assert_eq!(refused.headers["retry-after"], "1");

    let session = bob.new_session().await;
    let (first, _second) = (bob.connect(&session).await, bob.connect(&session).await);
    assert_eq!(bob.connect_with(&session, "").await.unwrap_err().refusal(), (503, "too_many_links"));
    first.close(1000).await;
    eventually("room for another link", async || bob.connect_with(&session, "").await.ok()).await;
}
