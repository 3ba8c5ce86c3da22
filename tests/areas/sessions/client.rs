//! What the Rust client adds. `crashes` has its reconnects.

use std::sync::Arc;

use holdfast_client::{
    Client, Error, Link, LinkOptions, Update,
    protocol::{ErrorCode, EventId, api::NewToken},
};
use holdfast_tests::{Signal, Stack, signal, until, within};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::watch,
};

async fn wait_for<T>(link: &mut Link, pick: impl Fn(Update) -> Option<T>) -> T {
    loop {
        if let Some(found) = pick(within("an update", link.next()).await.unwrap().unwrap()) {
            return found;
        }
    }
}

async fn next_data(link: &mut Link) -> Value {
    wait_for(link, |update| if let Update::Event(event) = update { event.data.parse().ok() } else { None })
        .await
}

async fn connected(client: &Client, session: &str) -> Link {
    let mut link = client.link(session.parse().unwrap(), LinkOptions::default());
    wait_for(&mut link, |update| matches!(update, Update::Connected(_)).then_some(())).await;
    link
}

/// Submits 0..count without waiting, then waits for every receipt.
async fn submit_all(link: &Link, count: u64) {
    let mut receipts = Vec::new();
    for n in 0..count {
        receipts.push(within("room", link.writer().submit(EventId::generate(), &n)).await.unwrap());
    }
    within("the receipts", futures_util::future::try_join_all(receipts)).await.unwrap();
}

#[tokio::test]
async fn an_owner_that_only_publishes_is_not_stuck_and_misses_nothing() {
    let stack = Stack::start(1, "").await;
    let ann = stack.user("ann").await;
    let mut link = connected(&stack.client(&ann, 0), &ann.new_session().await).await;
    submit_all(&link, 2500).await;
    for n in 0..2500 {
        assert_eq!(next_data(&mut link).await, n);
    }
}

#[tokio::test]
async fn publishes_keep_their_order_through_rate_limits() {
    let stack = Stack::start(1, "gateway = { frames_per_second = 50, frame_burst = 10 }").await;
    let ann = stack.user("ann").await;
    let mut link = connected(&stack.client(&ann, 0), &ann.new_session().await).await;
    submit_all(&link, 40).await;
    for n in 0..40 {
        assert_eq!(next_data(&mut link).await, n);
    }
}

#[tokio::test]
async fn it_leaves_a_frozen_gateway_for_another() {
    let stack = Stack::start(2, "heartbeat.ping_interval = \"500ms\"").await;
    let ann = stack.user("ann").await;
    let mut link = connected(&stack.client(&ann, 0), &ann.new_session().await).await;
    signal(stack.pids("ws-gateway")[0], Signal::STOP);
    within("the publish", link.writer().publish(&"through")).await.unwrap();
    assert_eq!(next_data(&mut link).await, "through");
}

#[tokio::test]
async fn it_refreshes_its_token_and_reports_what_it_cannot_mend() {
    let stack = Stack::start(1, "").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let admin = stack.client(&stack.admin(), 0);
    let brief = stack.caller(json!({ "user": "ann", "ttl": "1s" })).await;
    until("the token to expire", async || brief.get("/identity").await.status == 401).await;
    let client = stack.client(&brief, 0).with_refresh(move || {
        let (admin, request) =
            (admin.clone(), NewToken { user: "ann".parse().unwrap(), tenant: None, role: None, ttl: None });
        async move { Ok(admin.create_token(&request).await?.token) }
    });
    let mut link = client.link(session.parse().unwrap(), LinkOptions::default());
    let expired = |update| matches!(update, Update::Reconnecting { cause, .. } if cause.code() == Some(ErrorCode::TokenExpired));
    wait_for(&mut link, |update| expired(update).then_some(())).await;

    let too_large = link.writer().publish(&"x".repeat(600 << 10)).await.unwrap_err();
    assert_eq!(too_large.code(), Some(ErrorCode::TooLarge));
    link.writer().publish(&"after").await.unwrap();
    assert_eq!(next_data(&mut link).await, "after");

    let mut strangers =
        stack.client(&stack.user("bob").await, 0).link(session.parse().unwrap(), LinkOptions::default());
    assert_eq!(strangers.next().await.unwrap_err().code(), Some(ErrorCode::NotFound));

    client.delete_session(session.parse().unwrap()).await.unwrap();
    assert_eq!(next_data(&mut link).await, json!({ "reason": "deleted" }));
    assert!(link.next().await.unwrap().is_none());
    assert!(matches!(link.writer().publish(&1).await, Err(Error::Closed)));
}

#[derive(Clone, Copy, PartialEq)]
enum Network {
    Up,
    /// What the gateway sends is lost.
    OneWay,
    Down,
}

/// A TCP relay to `target` that fails on command.
async fn unreliable_path(target: &str, network: Arc<watch::Sender<Network>>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (url, target) = (
        format!("http://{}", listener.local_addr().unwrap()),
        target.trim_start_matches("http://").to_owned(),
    );
    tokio::spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            let (far, network) = (TcpStream::connect(&target).await.unwrap(), network.clone());
            tokio::spawn(async move {
                let ((mut near_in, mut near_out), (mut far_in, mut far_out)) =
                    (near.into_split(), far.into_split());
                let mut changes = network.subscribe();
                let back = async {
                    let mut buffer = [0; 4096];
                    while let Ok(count @ 1..) = far_in.read(&mut buffer).await {
                        if *network.borrow() == Network::Up {
                            let _ = near_out.write_all(&buffer[..count]).await;
                        }
                    }
                };
                tokio::select! {
                    biased;
                    _ = changes.wait_for(|state| *state == Network::Down) => {}
                    _ = tokio::io::copy(&mut near_in, &mut far_out) => {}
                    () = back => {}
                }
            });
        }
    });
    url
}

#[tokio::test]
async fn a_publish_whose_ack_was_lost_is_stored_once_even_after_the_dedupe_window() {
    let stack = Stack::start(1, "log.dedupe_window = \"1s\"\ngateway.publish_timeout = \"1s\"").await;
    let ann = stack.user("ann").await;
    let (session, other) = (ann.new_session().await, ann.new_session().await);
    let network = Arc::new(watch::Sender::new(Network::Up));
    let client = Client::new([unreliable_path(&ann.url, network.clone()).await], &ann.token).unwrap();
    let (mut link, mut witness) = (connected(&client, &session).await, ann.connect(&session).await);

    network.send_replace(Network::OneWay);
    let receipt = link.writer().submit(EventId::generate(), &"once").await.unwrap();
    assert_eq!(witness.data().await, "once");
    network.send_replace(Network::Down);
    until("the dedupe window to pass", async || {
        ann.post(&format!("/sessions/{other}/events"), json!({ "id": "probe", "data": 0 })).await;
        ann.history(&other).await.len() > 1
    })
    .await;
    network.send_replace(Network::Up);

    assert_eq!(within("the receipt", receipt).await.unwrap().to_string(), witness.cursor);
    link.writer().publish(&"next").await.unwrap();
    assert_eq!([next_data(&mut link).await, next_data(&mut link).await], ["once", "next"]);
}

#[tokio::test]
async fn it_sends_live_frames_and_can_stop_another_link() {
    let stack = Stack::start(1, "").await;
    let ann = stack.user("ann").await;
    let (client, session) = (stack.client(&ann, 0), ann.new_session().await);
    let mut other = client.link(session.parse().unwrap(), LinkOptions::default());
    let hello =
        wait_for(&mut other, |it| if let Update::Connected(hello) = it { Some(hello) } else { None }).await;

    let link = connected(&client, &session).await;
    link.writer().send_live("now").await.unwrap();
    let live = wait_for(&mut other, |it| if let Update::Live(frame) = it { Some(frame) } else { None }).await;
    assert_eq!(live, "now");

    // A link can be stopped once heartbeat has recorded it.
    until("the stop", async || client.stop_link(session.parse().unwrap(), hello.link).await.is_ok()).await;
    assert!(!matches!(within("its end", other.next()).await, Ok(Some(_))));
}
