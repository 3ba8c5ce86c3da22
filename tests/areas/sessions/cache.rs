//! What a resume asks of NATS.

use futures_util::future::join_all;
use holdfast_tests::{Signal, Stack, signal};
use serde_json::{Value, json};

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

#[tokio::test]
async fn a_crowd_behind_the_cache_shares_its_reads_and_each_gets_just_what_it_missed() {
    const SESSIONS: usize = 8;
    const EVENTS: usize = 25;
    let limits = "gateway = { cache_size = 0, requests_per_second = 100000, request_burst = 100000 }";
    let stack = Stack::start(1, limits).await;
    let ann = stack.user("ann").await;
    let (sessions, mut cursors) = (join_all((0..SESSIONS).map(|_| ann.new_session())).await, Vec::new());
    for number in 0..EVENTS {
        for (index, session) in sessions.iter().enumerate() {
            // One session has more than a pass may carry for a link.
            let padding = "x".repeat(if index == 0 && number > 14 { 480 << 10 } else { 0 });
            cursors.push((session, number, ann.publish(session, json!([session, number, padding])).await));
        }
    }
    // The first few links of the large session are enough.
    cursors.retain(|(session, number, _)| **session != sessions[0] || *number < 2);
    let client = stack.nats().await;
    let requests = async || {
        let account = client.request("$JS.API.INFO", "".into()).await.unwrap().payload;
        serde_json::from_slice::<Value>(&account).unwrap()["api"]["total"].as_u64().unwrap()
    };
    let before = requests().await;

    let nats = stack.pids("nats")[0];
    signal(nats, Signal::STOP);
    let links = join_all(cursors.iter().map(|(session, _, cursor)| ann.resume(session, cursor))).await;
    signal(nats, Signal::CONT);
    let checks = links.into_iter().zip(&cursors).map(async |(mut link, (session, seen, _))| {
        let replayed = link.replayed().await;
        let got = Vec::from_iter(replayed.iter().map(|frame| json!([frame["data"][0], frame["data"][1]])));
        assert_eq!(got, Vec::from_iter((seen + 1..EVENTS).map(|number| json!([session, number]))));
    });
    join_all(checks).await;
    // A search of its own would cost each link at least three.
    let asked = requests().await - before;
    assert!(asked < 2 * cursors.len() as u64, "{asked} requests for {} links", cursors.len());
}
