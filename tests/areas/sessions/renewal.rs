//! A WebSocket link takes a new token and stays open.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use holdfast_client::{Error, LinkOptions, Update};
use holdfast_tests::{Api, Socket, Stack, until, within};
use serde_json::{Value, json};

async fn brief(stack: &Stack, ttl: &str) -> Api {
    stack.caller(json!({ "user": "ann", "ttl": ttl })).await
}

async fn expiry_of(api: &Api) {
    until("the token to expire", async || api.get("/identity").await.status == 401).await;
}

async fn renew(socket: &mut Socket, token: &str) -> Value {
    socket.ask(json!({ "type": "renew", "token": token })).await
}

#[tokio::test]
async fn a_link_lasts_as_long_as_its_newest_token_and_revocation_still_ends_it() {
    // No ping comes to make a link look at its token.
    let stack = Stack::start(1, "heartbeat = { ping_interval = '1h', dead_after = '3h' }").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let mut shortened = ann.connect(&session).await;
    let brief = brief(&stack, "8s").await;
    let mut lengthened = brief.connect(&session).await;

    let renewed = renew(&mut lengthened, &ann.token).await;
    assert_eq!(renewed["type"], "renewed", "{renewed}");
    assert!((23 * 3_600_000..25 * 3_600_000).contains(&renewed["expires_in_ms"].as_u64().unwrap()));
    assert_eq!(renew(&mut shortened, &brief.token).await["type"], "renewed");

    assert_eq!(shortened.closed().await, 4001);
    assert_eq!(lengthened.ask(json!({ "type": "publish", "id": "k", "data": 1 })).await["type"], "ack");
    stack.admin().post("/revocations", json!({ "user": "ann" })).await.ok();
    assert_eq!(lengthened.closed().await, 4001);
}

#[tokio::test]
async fn only_a_good_token_of_the_same_user_tenant_and_role_renews_a_link() {
    let stack = Stack::start(1, "").await;
    let revoked = stack.user("ann").await;
    stack.admin().post("/revocations", json!({ "user": "ann" })).await.ok();
    let (ann, expired) = (stack.user("ann").await, brief(&stack, "1s").await);
    let session = ann.new_session().await;
    let ticket = ann.post(&format!("/sessions/{session}/tickets"), json!({})).await.ok();
    let mut socket = ann.connect(&session).await;
    expiry_of(&expired).await;

    for (token, code) in [
        (&*stack.user("bob").await.token, "forbidden"),
        (&stack.user("Ann").await.token, "forbidden"),
        (&stack.caller(json!({ "user": "ann", "tenant": "other" })).await.token, "forbidden"),
        (&stack.caller(json!({ "user": "ann", "role": "admin" })).await.token, "forbidden"),
        (&revoked.token, "unauthorized"),
        (ticket["ticket"].as_str().unwrap(), "unauthorized"),
        ("", "unauthorized"),
        (&expired.token, "token_expired"),
    ] {
        assert_eq!(renew(&mut socket, token).await["code"], code);
    }
    assert_eq!(socket.ask(json!({ "type": "publish", "id": "k", "data": 1 })).await["type"], "ack");
}

#[tokio::test]
async fn the_rust_client_renews_its_links_with_one_refresh_and_tries_again_if_that_fails() {
    let stack = Stack::start(1, "").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let (brief, refreshes) = (brief(&stack, "16s").await, Arc::new(AtomicUsize::new(0)));
    let (counted, token) = (refreshes.clone(), ann.token.clone());
    let client = stack.client(&brief, 0).with_refresh(move || {
        let is_offline = counted.fetch_add(1, Ordering::Relaxed) == 0;
        std::future::ready(if is_offline {
            Err(Error::Unreachable("offline".into()))
        } else {
            Ok(token.clone())
        })
    });
    let mut links = [(); 3].map(|()| client.link(session.parse().unwrap(), LinkOptions::default()));
    for link in &mut links {
        assert!(matches!(within("a hello", link.next()).await, Ok(Some(Update::Connected(_)))));
    }

    expiry_of(&brief).await;
    ann.publish(&session, json!("after")).await;
    for link in &mut links {
        let update = within("the event", link.next()).await;
        assert!(matches!(update, Ok(Some(Update::Event(_)))), "{update:?}");
    }
    assert_eq!(refreshes.load(Ordering::Relaxed), 2);
}
