//! The routes, used as intended.

use futures_util::SinkExt;
use holdfast_tests::{Answer, Api, Stack, text, until};
use reqwest::Method;
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::Message;

#[tokio::test]
async fn sessions_are_created_listed_in_pages_and_deleted() {
    let stack = Stack::start(1, "").await;
    // Nothing in a name has a meaning in SQL, a subject or a key.
    let name = "Zoë'); DROP TABLE sessions; -- *.> {x}";
    let zoe = stack.user(name).await;
    let mut ids = Vec::new();
    for _ in 0..5 {
        ids.insert(0, zoe.create(json!({ "client_type": "web" })).await);
    }
    let session = zoe.session(&ids[0]).await;
    assert_eq!(
        [&session["user"], &session["tenant"], &session["client_type"], &session["status"]],
        [name, "default", "web", "active"]
    );

    let deleted = ids.remove(2);
    assert_eq!(zoe.delete(&format!("/sessions/{deleted}")).await.status, 204);
    for path in ["", "/history", "/links", "/events"] {
        assert_eq!(zoe.get(&format!("/sessions/{deleted}{path}")).await.refusal(), (404, "not_found"));
    }

    let first = zoe.get("/sessions?limit=2").await.ok();
    let second = zoe.get(&format!("/sessions?limit=2&after={}", text(&first["next"]))).await.ok();
    let listed: Vec<String> = [&first, &second]
        .iter()
        .flat_map(|page| page["sessions"].as_array().unwrap())
        .map(|it| text(&it["id"]))
        .collect();
    assert_eq!((listed, &second["next"]), (ids, &Value::Null));
}

#[tokio::test]
async fn creating_calls_honour_an_idempotency_key_on_any_gateway() {
    let stack = Stack::start(2, "").await;
    let (ann, bob) = (stack.user("ann").await, stack.user("bob").await);
    let post = async |api: Api, path: &str, body: Value| {
        Answer::to(api.request(Method::POST, path).header("Idempotency-Key", "same.key").json(&body)).await
    };

    let rivals = (0..10).map(|n| post(ann.via(n % 2), "/sessions", json!({})));
    let ids: Vec<String> =
        futures_util::future::join_all(rivals).await.into_iter().map(|it| text(&it.ok()["id"])).collect();
    assert!(ids.iter().all(|id| *id == ids[0]));
    assert_eq!(ann.get("/sessions").await.ok()["sessions"].as_array().unwrap().len(), 1);
    assert_eq!(
        post(ann.clone(), "/sessions", json!({ "client_type": "x" })).await.refusal(),
        (409, "idempotency_conflict")
    );
    assert_ne!(post(bob, "/sessions", json!({})).await.ok()["id"], ids[0]);

    let events = format!("/sessions/{}/events", ids[0]);
    let first = post(ann.via(0), &events, json!({ "data": 1 })).await.ok();
    assert_eq!(post(ann.via(1), &events, json!({ "data": 1 })).await.ok(), first);

    let token = post(stack.admin(), "/tokens", json!({ "user": "cy" })).await.ok();
    until("fresh tokens to differ", async || stack.user("cy").await.token != token["token"]).await;
    assert_eq!(post(stack.admin().via(1), "/tokens", json!({ "user": "cy" })).await.ok(), token);
}

#[tokio::test]
async fn history_pages_join_up_with_each_other_and_with_a_link() {
    let stack = Stack::start(1, "").await;
    let ann = stack.user("ann").await;
    let (session, other) = (ann.new_session().await, ann.new_session().await);
    for n in 0..7 {
        ann.publish(&session, json!(n)).await;
        ann.publish(&other, json!("not ours")).await;
        drop(ann.connect(&session).await);
    }

    let (mut pages, mut cursor) = (Vec::new(), "oldest".to_owned());
    for more in [true, true, false] {
        let page = ann.get(&format!("/sessions/{session}/history?limit=3&cursor={cursor}")).await.ok();
        assert_eq!((&page["more"], &page["reset"]), (&json!(more), &Value::Null));
        pages.push(Value::from_iter(
            page["events"].as_array().unwrap().iter().map(|event| event["data"].clone()),
        ));
        cursor = text(&page["cursor"]);
    }
    assert_eq!(json!(pages), json!([[0, 1, 2], [3, 4, 5], [6]]));
    ann.publish(&session, json!(7)).await;
    assert_eq!(ann.resume(&session, &cursor).await.data().await, 7);
}

#[tokio::test]
async fn a_link_starts_from_now_and_data_arrives_as_it_was_sent() {
    let stack = Stack::start(2, "").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    ann.publish(&session, json!("before")).await;
    let mut socket = ann.via(1).connect(&session).await;

    let data = r#"{"z":123456789012345678901234567890,"a":[null,"\u0000\ud800 é"]}"#;
    let body = format!(r#"{{"id":"k1","data":{data}}}"#);
    let stored =
        Answer::to(ann.request(Method::POST, &format!("/sessions/{session}/events")).body(body)).await.ok();
    let frame = socket.message().await.unwrap().into_text().unwrap();
    let head =
        format!(r#"{{"type":"event","cursor":{},"kind":"message","id":"k1","from":"ann","#, stored["cursor"]);
    assert!(frame.starts_with(&head) && frame.ends_with(&format!(r#""data":{data}}}"#)), "{frame}");

    ann.publish(&session, Value::Null).await;
    assert_eq!(socket.data().await, Value::Null);
}

#[tokio::test]
async fn binary_frames_reach_the_other_links_in_order_and_are_not_stored() {
    let stack = Stack::start(2, "").await;
    let ann = stack.user("ann").await;
    let (session, other) = (ann.new_session().await, ann.new_session().await);
    let (mut sender, mut near) = (ann.connect(&session).await, ann.connect(&session).await);
    let (mut far, mut stranger) = (ann.via(1).connect(&session).await, ann.via(1).connect(&other).await);

    let frames: Vec<Message> =
        (0..=255).map(|byte| Message::binary(vec![byte; usize::from(byte) * 10])).collect();
    for frame in &frames {
        sender.raw.send(frame.clone()).await.unwrap();
    }
    for socket in [&mut near, &mut far] {
        for frame in &frames {
            assert_eq!(socket.message().await.as_ref(), Some(frame));
        }
    }
    for socket in [&mut sender, &mut near, &mut stranger, &mut ann.resume(&session, "oldest").await] {
        assert_eq!(socket.replayed().await, [] as [Value; 0]);
    }
}
