//! Pings, figures and the seven disconnect reasons, each from its real cause.

use std::time::Duration;

use futures_util::SinkExt;
use holdfast_tests::{Api, Signal, Stack, signal, until, within};
use serde_json::{Value, json};
use tokio::io::AsyncReadExt;
use tokio_tungstenite::tungstenite::Message;

const QUICK_PINGS: &str =
    "heartbeat = { ping_interval = \"100ms\", dead_after = \"2s\", close_timeout = \"200ms\" }";
const SHORT_LEASE: &str = "redis.lease = \"2s\"";

/// The reason, code and detail, which the record and the log must agree on.
async fn ending(api: &Api, session: &str, link: &str) -> Value {
    let record = api.link_record(session, link, |record| !record["disconnect"].is_null()).await;
    let event = holdfast_tests::eventually("the link.closed event", async || {
        api.history(session)
            .await
            .into_iter()
            .find(|event| event["kind"] == "link.closed" && event["data"]["id"] == link)
    })
    .await;
    let [recorded, logged] =
        [&record["disconnect"], &event["data"]].map(|end| json!([end["reason"], end["code"], end["detail"]]));
    assert_eq!(recorded, logged);
    recorded
}

#[tokio::test]
async fn the_client_ends_the_link() {
    let stack = Stack::start(1, "").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;

    for (code, reason) in
        [(1000, "normal_closure"), (1001, "normal_closure"), (1011, "network_error"), (4321, "unknown")]
    {
        let socket = ann.connect(&session).await;
        let link = socket.link.clone();
        socket.close(code).await;
        assert_eq!(ending(&ann, &session, &link).await, json!([reason, code, "bye"]));
    }

    let socket = ann.connect(&session).await;
    let link = socket.link.clone();
    socket2::SockRef::from(socket.raw.get_ref()).set_linger(Some(Duration::ZERO)).unwrap();
    drop(socket);
    assert_eq!(ending(&ann, &session, &link).await, json!(["network_error", 1006, "connection_lost"]));
}

#[tokio::test]
async fn a_silent_link_is_warned_then_closed_with_4000_then_cut() {
    let stack = Stack::start(1, QUICK_PINGS).await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let mut socket = ann.connect(&session).await;

    // Below the WebSocket layer, so that neither the pings nor the close frame are answered.
    let mut bytes = Vec::new();
    within("the hard close", socket.raw.get_mut().read_to_end(&mut bytes)).await.unwrap();
    assert!(bytes.ends_with(b"\x88\x0e\x0f\xa0unresponsive"), "{bytes:?}");

    assert_eq!(ending(&ann, &session, &socket.link).await, json!(["health_monitor", 4000, "unresponsive"]));
    let stats = &ann.link_record(&session, &socket.link, |_| true).await["stats"];
    assert!(
        stats["warning"] == true
            && stats["missed_pings"].as_u64() >= Some(3)
            && stats["silent_ms"].as_u64() >= Some(2000)
    );
    assert_eq!(stack.log("ws-gateway").matches("sending its last ping").count(), 1);
}

#[tokio::test]
async fn any_frame_shows_life_even_when_pongs_are_swallowed() {
    let stack = Stack::start(1, QUICK_PINGS).await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let mut socket = ann.connect(&session).await;

    // The socket is never read, so it never pongs.
    until("the link to outlive the limit on silence", async || {
        socket.raw.send(Message::binary(vec![0])).await.unwrap();
        let record = ann.link_record(&session, &socket.link, |_| true).await;
        assert_eq!(record["disconnect"], Value::Null);
        record["stats"]["uptime_ms"].as_u64() > Some(3000)
    })
    .await;
}

#[tokio::test]
async fn figures_are_readable_from_any_gateway_while_open_and_after() {
    let stack = Stack::start(2, "heartbeat.ping_interval = \"20ms\"").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let mut socket = ann.connect(&session).await;
    let (link, frame) = (socket.link.clone(), json!({ "type": "publish", "id": "k", "data": 1 }));
    socket.send(frame.clone()).await;
    let _ack_and_event = (socket.frame().await, socket.frame().await);

    let elsewhere = ann.via(1);
    let ten_latencies =
        |record: &Value| record["stats"]["latencies_ms"].as_array().is_some_and(|all| all.len() == 10);
    let open = tokio::select! {
        record = elsewhere.link_record(&session, &link, ten_latencies) => record,
        message = socket.message() => panic!("{message:?}"),
    };
    socket.close(1000).await;
    let closed = ann.link_record(&session, &link, |record| !record["disconnect"].is_null()).await;

    for record in [open, closed] {
        let stats = &record["stats"];
        assert_eq!(
            [&stats["messages_in"], &stats["bytes_in"], &stats["messages_out"]],
            [1, frame.to_string().len(), 3]
        );
        assert!(ten_latencies(&record) && stats["average_latency_ms"].as_f64() > Some(0.0), "{stats}");
        assert!(
            stats["bytes_out"].as_u64() > Some(200) && stats["uptime_ms"].as_u64() >= Some(200),
            "{stats}"
        );
        assert_eq!([&record["user"], &record["transport"]], ["ann", "websocket"]);
    }
}

#[tokio::test]
async fn a_link_times_out_with_its_token() {
    let stack = Stack::start(1, "").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let (brief, mut socket) = holdfast_tests::eventually("a token to be used in time", async || {
        let brief = stack.caller(json!({ "user": "ann", "ttl": "2s" })).await;
        brief.connect_unless_expired(&session, "").await.map(|socket| (brief, socket))
    })
    .await;

    assert_eq!(socket.closed().await, 4001);
    assert_eq!(ending(&ann, &session, &socket.link).await, json!(["timeout", 4001, "token_expired"]));
    assert_eq!(brief.get("/sessions").await.refusal(), (401, "token_expired"));
}

#[tokio::test]
async fn links_are_stopped_on_request_and_with_their_session() {
    let stack = Stack::start(2, "").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let (mut stopped, mut other) = (ann.via(1).connect(&session).await, ann.via(1).connect(&session).await);

    ann.link_record(&session, &stopped.link, |_| true).await;
    ann.delete(&format!("/sessions/{session}/links/{}", stopped.link)).await.ok();
    assert_eq!(stopped.closed().await, 4003);
    assert_eq!(ending(&ann, &session, &stopped.link).await, json!(["explicit_stop", 4003, "stopped"]));

    ann.publish(&session, json!("last words")).await;
    ann.delete(&format!("/sessions/{session}")).await.ok();
    assert_eq!(other.data().await, "last words");
    assert_eq!(other.frame().await["kind"], "session.ended");
    assert_eq!(other.closed().await, 4004);
    assert_eq!(
        ending(&stack.admin(), &session, &other.link).await,
        json!(["explicit_stop", 4004, "session_ended"])
    );
}

#[tokio::test]
async fn sigterm_drains_links_one_by_one_with_1012() {
    let stack = Stack::start(2, "").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let mut sockets = Vec::new();
    for _ in 0..30 {
        sockets.push(ann.via(1).connect(&session).await);
    }

    signal(stack.pids("ws-gateway")[1], Signal::TERM);
    let readiness = format!("{}/readyz", stack.info.gateways[1]);
    until("the gateway to say it is stopping", async || Api::probe(&readiness).await.unwrap().status == 503)
        .await;
    assert_eq!(ann.via(1).connect_with(&session, "").await.unwrap_err().refusal(), (503, "unavailable"));

    let codes = futures_util::future::join_all(sockets.iter_mut().map(|socket| socket.closed())).await;
    assert_eq!(codes, [1012; 30]);
    let mut moments = Vec::new();
    for socket in &sockets {
        assert_eq!(ending(&ann, &session, &socket.link).await, json!(["server_restart", 1012, "restarting"]));
        let at = ann.link_record(&session, &socket.link, |_| true).await["disconnect"]["at"].take();
        moments.push(serde_json::from_value::<holdfast_client::protocol::Timestamp>(at).unwrap());
    }
    let spread = *moments.iter().max().unwrap() - *moments.iter().min().unwrap();
    assert!(spread.num_seconds() >= 1, "all closed within {spread}");
}

#[tokio::test]
async fn a_dead_gateways_links_are_closed_out_and_no_others() {
    let stack = Stack::start(2, SHORT_LEASE).await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let (doomed, survivor) = (ann.via(1).connect(&session).await, ann.connect(&session).await);
    ann.link_record(&session, &doomed.link, |_| true).await;

    // Losing NATS, Redis or heartbeat must not have a gateway declared dead.
    stack.empty_redis().await;
    stack.crash("heartbeat", 0).await;
    stack.crash("ws-gateway", 1).await;

    assert_eq!(ending(&ann, &session, &doomed.link).await, json!(["server_restart", 1006, "gateway_died"]));
    assert_eq!(ann.link_record(&session, &survivor.link, |_| true).await["disconnect"], Value::Null);
}

#[tokio::test]
async fn an_outage_of_nats_longer_than_the_lease_closes_out_nobody() {
    let stack = Stack::start(1, SHORT_LEASE).await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let socket = ann.connect(&session).await;
    ann.link_record(&session, &socket.link, |_| true).await;

    let postgres = stack.postgres().await;
    let overdue = "SELECT FROM gateways WHERE heard_at < now() - interval '4s'";
    stack
        .without(
            "nats",
            until("two missed leases", async || {
                sqlx::query(overdue).fetch_optional(&postgres).await.unwrap().is_some()
            }),
        )
        .await;

    let link = socket.link.clone();
    socket.close(1000).await;
    assert_eq!(ending(&ann, &session, &link).await[0], "normal_closure");
    assert_eq!(ann.kinds(&session).await, ["link.opened", "link.closed"]);
}

#[tokio::test]
async fn a_gateway_that_was_taken_for_dead_gets_its_links_back() {
    let stack = Stack::start(2, SHORT_LEASE).await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let mut socket = ann.via(1).connect(&session).await;
    ann.link_record(&session, &socket.link, |_| true).await;

    let frozen = stack.pids("ws-gateway")[1];
    signal(frozen, Signal::STOP);
    assert_eq!(ending(&ann, &session, &socket.link).await[0], "server_restart");
    ann.publish(&session, json!("while frozen")).await;
    signal(frozen, Signal::CONT);

    assert_eq!(socket.data().await, "while frozen");
    ann.link_record(&session, &socket.link, |record| record["disconnect"].is_null()).await;
}

#[tokio::test]
async fn an_ack_with_no_event_to_travel_with_goes_alone() {
    // A ping would carry it out too.
    let stack = Stack::start(1, "heartbeat = { ping_interval = '10m', dead_after = '1h' }").await;
    let ann = stack.user("ann").await;
    let mut link = ann.connect(&ann.new_session().await).await;
    let publish = json!({ "type": "publish", "id": "k1", "data": 1 });
    link.send(publish.clone()).await;
    let (one, other) = (link.frame().await, link.frame().await);
    assert_eq!(one["cursor"], other["cursor"]);

    link.send(publish).await;
    assert_eq!(
        link.frame().await,
        json!({ "type": "ack", "id": "k1", "cursor": one["cursor"], "repeat": true })
    );
}
