//! Which resumes a gateway can answer from memory.

use holdfast_tests::Stack;
use serde_json::json;

#[tokio::test]
async fn a_cursor_older_than_the_cache_needs_nats_only_if_it_has_missed_something_there() {
    let stack = Stack::start(1, "gateway.cache_size = '16KiB'").await;
    let ann = stack.user("ann").await;
    let (quiet, busy) = (ann.new_session().await, ann.new_session().await);
    let mut link = ann.connect(&quiet).await;
    let before = format!("cursor={}", link.cursor);
    ann.publish(&quiet, json!("evicted")).await;
    link.data().await;
    let after = format!("cursor={}", link.cursor);

    ann.publish(&busy, json!("x".repeat(32 << 10))).await;
    ann.publish(&quiet, json!("cached")).await;
    link.data().await;

    let replayed = async |query: &str| {
        let frames = ann.connect_with(&quiet, query).await.unwrap().replayed().await;
        Vec::from_iter(frames.into_iter().map(|mut frame| frame["data"].take()))
    };
    assert_eq!(replayed(&before).await, ["evicted", "cached"]);
    assert_eq!(stack.without("nats", replayed(&after)).await, ["cached"]);
}
