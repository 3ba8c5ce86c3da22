//! Webhooks, as a server that is not the SDK sees them.

use aws_lc_rs::{digest, hmac};
use axum::{Router, http::HeaderMap, response::Redirect, routing::post};
use holdfast_tests::{Stack, mentra::register, text, within};
use serde_json::json;

use super::{
    PATIENT, Rig,
    network::{Flow, Valve},
};

#[tokio::test]
async fn a_webhook_is_signed_follows_no_redirect_and_goes_only_where_it_is_allowed() {
    let stack = Stack::start(1, "").await;
    let (elsewhere, (sender, mut received)) = (Valve::new().await, tokio::sync::mpsc::unbounded_channel());
    let (listener, target) =
        (tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(), elsewhere.url.clone());
    let port = listener.local_addr().unwrap().port();
    let redirect = async move |headers: HeaderMap, body: String| {
        sender.send((headers, body)).unwrap();
        Redirect::temporary(&target)
    };
    tokio::spawn(async { axum::serve(listener, Router::new().route("/base/webhook", post(redirect))).await });
    let key = register(&stack, "by-address", &format!("http://127.0.0.1:{port}/base")).await;
    register(&stack, "by-name", &format!("http://localhost:{port}/base")).await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let start = async |package: &str| {
        ann.post(&format!("/sessions/{session}/apps/{package}/start"), json!({})).await.ok()
    };

    assert!(text(&start("by-address").await["detail"]).contains("307"));
    let (headers, body) = within("a webhook", received.recv()).await.unwrap();
    let (time, signature) = headers["holdfast-signature"]
        .to_str()
        .unwrap()
        .strip_prefix("t=")
        .unwrap()
        .split_once(",v1=")
        .unwrap();
    let secret = hmac::Key::new(
        hmac::HMAC_SHA256,
        hex::encode(digest::digest(&digest::SHA256, key.as_bytes())).as_bytes(),
    );
    hmac::verify(&secret, format!("{time}.{body}").as_bytes(), &hex::decode(signature).unwrap()).unwrap();
    assert_eq!(elsewhere.arrived(), 0);

    // Only `up` allows loopback, and this replica is not its own.
    let _replica = stack.replica("app-lifecycle", "apps").await;
    let refused = async {
        for package in ["by-address", "by-name"] {
            assert!(text(&start(package).await["detail"]).contains("apps.allowed_networks"));
        }
    };
    stack.without("app-lifecycle", refused).await;
    assert!(received.is_empty());
}

#[tokio::test]
async fn an_app_that_never_answers_uses_up_only_its_own_share_of_webhooks() {
    let mut rig = Rig::new(&format!("{PATIENT}\napps.webhook_timeout = '1h'\napps.max_webhooks = 1")).await;
    let slow = Valve::new().await;
    slow.set(Flow::Held);
    register(&rig.stack, "slow", &slow.url).await;
    for user in ["bob", "cat", "dan"] {
        let mut phone = holdfast_tests::mentra::Phone::connect(&rig.stack.user(user).await).await;
        phone.socket.send(json!({ "type": "start_app", "packageName": "slow" })).await;
        phone.until(|frame| frame["userSession"]["loadingApps"][0] == "slow").await;
        slow.has_had(1).await;
    }
    assert!(rig.phone.ask("start").await);
    assert_eq!((rig.one_instance().await.as_str(), slow.arrived()), ("1", 1));
}
