//! What a gateway hears from NATS, and what it asks of it.

use std::fs;

use futures_util::future::join_all;
use holdfast_tests::{Signal, Stack, signal, until};
use serde_json::{Value, json};

async fn log_stream(stack: &Stack) -> async_nats::jetstream::stream::Stream {
    async_nats::jetstream::new(stack.nats().await).get_stream("HOLDFAST_LOG").await.unwrap()
}

#[tokio::test]
async fn nats_sends_a_gateway_only_the_sessions_that_it_serves() {
    let stack = Stack::start(2, "").await;
    let (ann, nats) = (stack.user("ann").await, stack.nats().await);
    let session = ann.new_session().await;
    let has_listener = async |prefix: &str| {
        let request = async_nats::Request::new().timeout(Some(std::time::Duration::from_millis(200)));
        let refusal = nats.send_request(format!("holdfast.{prefix}.{session}"), request).await.unwrap_err();
        refusal.kind() != async_nats::RequestErrorKind::NoResponders
    };
    assert_eq!([has_listener("event").await, has_listener("live").await], [false; 2]);
    let link = ann.via(1).connect(&session).await;
    assert_eq!([has_listener("event").await, has_listener("live").await], [true; 2]);
    assert_eq!(log_stream(&stack).await.cached_info().state.consumer_count, 1, "only the epoch's");
    drop(link);
    until("nobody to listen", async || !has_listener("event").await && !has_listener("live").await).await;
}

/// A cluster may lose them. That is staged by having the stream republish elsewhere.
#[tokio::test]
async fn events_that_are_lost_on_their_way_are_read_from_the_log_the_last_one_too() {
    for (interval, finds_the_last) in [("1h", false), ("300ms", true)] {
        let stack = Stack::start(1, &format!("gateway.check_interval = '{interval}'")).await;
        let (ann, jetstream) = (stack.user("ann").await, async_nats::jetstream::new(stack.nats().await));
        let session = ann.new_session().await;
        let mut link = ann.connect(&session).await;
        until("the link's opening", async || ann.kinds(&session).await == ["link.opened"]).await;
        ann.publish(&session, json!("first")).await;
        assert_eq!(link.data().await, "first");

        let config = log_stream(&stack).await.cached_info().config.clone();
        let mut astray = config.clone();
        astray.republish.as_mut().unwrap().destination = "elsewhere.$1".into();
        jetstream.update_stream(astray).await.unwrap();
        ann.publish(&session, json!("lost")).await;
        if finds_the_last {
            assert_eq!(link.data().await, "lost");
            continue;
        }
        // A writer's ack waits for its event, so that is looked for at once.
        link.send(json!({ "type": "publish", "id": "1", "data": "own" })).await;
        let frames = [link.frame().await, link.frame().await, link.frame().await];
        assert_eq!(frames.map(|frame| frame["data"].clone()), [Value::Null, "lost".into(), "own".into()]);

        ann.publish(&session, json!("lost too")).await;
        jetstream.update_stream(config).await.unwrap();
        ann.publish(&session, json!("shows the gap")).await;
        assert_eq!([link.data().await, link.data().await], ["lost too", "shows the gap"]);
    }
}

#[tokio::test]
async fn a_gateway_that_may_not_subscribe_to_events_reads_the_whole_stream_and_replaces_a_consumer_that_idles()
 {
    let stack = Stack::start(1, "gateway.check_interval = '1h'").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let mut link = ann.connect(&session).await;
    ann.link_record(&session, &link.link, |_| true).await;
    let config = stack.dir().join("run/nats.conf");
    fs::write(&config, fs::read_to_string(&config).unwrap().replace("\"holdfast.event.*\"", "")).unwrap();
    signal(stack.pids("nats")[0], Signal::HUP);

    let nats = stack.nats().await;
    let ask = async |subject: String, body: Value| {
        let reply =
            nats.request(format!("$JS.API.CONSUMER.{subject}"), body.to_string().into()).await.unwrap();
        let reply: Value = serde_json::from_slice(&reply.payload).unwrap();
        assert_eq!(reply["error"], Value::Null);
        reply
    };
    let consumer = holdfast_tests::eventually("a consumer", async || {
        let listed = ask("LIST.HOLDFAST_LOG".into(), json!({})).await;
        listed["consumers"].as_array()?.iter().find(|it| it["config"]["deliver_subject"].is_string()).cloned()
    })
    .await;
    ann.publish(&session, json!("followed")).await;
    assert_eq!(link.data().await, "followed");

    let (name, mut config) = (holdfast_tests::text(&consumer["name"]), consumer["config"].clone());
    config["filter_subject"] = holdfast_tests::text(&config["filter_subject"]).replace('*', "nothing").into();
    ask(format!("CREATE.HOLDFAST_LOG.{name}"), json!({ "stream_name": "HOLDFAST_LOG", "config": config }))
        .await;
    ann.publish(&session, json!("passed over")).await;
    assert_eq!(link.data().await, "passed over");
    assert!(stack.log("ws-gateway").contains("though the log has moved on"));
}

#[tokio::test]
async fn a_crowd_that_is_behind_shares_its_reads_and_each_gets_just_what_it_missed() {
    const SESSIONS: usize = 8;
    const EVENTS: usize = 25;
    let limits = "gateway = { requests_per_second = 100000, request_burst = 100000 }";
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
