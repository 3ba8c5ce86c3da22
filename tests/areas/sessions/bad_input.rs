//! Each fault gets a named refusal, and disturbs nobody else.

use futures_util::SinkExt;
use holdfast_tests::{Answer, Stack};
use reqwest::Method;
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tokio_tungstenite::tungstenite::Message;

fn nested(levels: usize) -> String {
    "[".repeat(levels) + &"]".repeat(levels)
}

#[tokio::test]
async fn bad_frames_are_refused_and_the_link_carries_on() {
    let stack = Stack::start(1, "").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let (mut socket, mut bystander) = (ann.connect(&session).await, ann.connect(&session).await);
    let publish = |id: &str, data: &str| format!(r#"{{"type":"publish","id":"{id}","data":{data}}}"#);

    let cases = [
        ("{not json".to_owned(), "invalid_json", json!(null)),
        ("[1]".to_owned(), "invalid_request", json!(null)),
        (r#"{"type":"dance"}"#.to_owned(), "unknown_frame", json!(null)),
        (r#"{"type":"publish","id":"k"}"#.to_owned(), "invalid_request", json!("k")),
        (publish("a.b", "1"), "invalid_id", json!("a.b")),
        (publish("*", "1"), "invalid_id", json!("*")),
        (publish(">", "1"), "invalid_id", json!(">")),
        (publish(r"a\r\nb: c", "1"), "invalid_id", json!("a\r\nb: c")),
        (publish("deep", &nested(100_000)), "too_deep", json!("deep")),
    ];
    for (frame, code, id) in cases {
        let error = socket.ask(&frame).await;
        assert_eq!([&error["type"], &error["code"], &error["id"]], [&json!("error"), &json!(code), &id]);
    }
    assert_eq!(socket.ask(publish("good", &nested(64))).await["type"], "ack");
    assert_eq!(bystander.frame().await["id"], "good");
}

#[tokio::test]
async fn an_oversized_or_malformed_frame_ends_only_its_own_link() {
    let stack = Stack::start(1, "").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let mut bystander = ann.connect(&session).await;

    for message in [Message::text("x".repeat(2 << 20)), Message::binary(vec![0; (512 << 10) + 1])] {
        let mut socket = ann.connect(&session).await;
        socket.raw.send(message).await.unwrap();
        assert_eq!(socket.frame().await["code"], "too_large");
        assert_eq!(socket.closed().await, 1009);
    }
    let mut socket = ann.connect(&session).await;
    socket.raw.get_mut().write_all(b"\x81\x82\0\0\0\0\xff\xfe").await.unwrap();
    assert_eq!(socket.frame().await["code"], "invalid_request");
    assert_eq!(socket.closed().await, 1002);

    let largest = json!("x".repeat((512 << 10) - r#"{"data":""}"#.len()));
    ann.publish(&session, largest.clone()).await;
    assert!(bystander.data().await == largest);
}

#[tokio::test]
async fn bad_requests_are_refused_in_the_one_error_shape() {
    let stack = Stack::start(1, "").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let events = format!("/sessions/{session}/events");

    let bodies = [
        (b"{not json".to_vec(), (400, "invalid_json")),
        (b"{\"data\":\"\xff\"}".to_vec(), (400, "invalid_json")),
        (b"{}".to_vec(), (400, "invalid_request")),
        (br#"{"data":1,"idd":"k"}"#.to_vec(), (400, "invalid_request")),
        (br#"{"data":1,"id":"a.*.>"}"#.to_vec(), (400, "invalid_id")),
        (format!(r#"{{"data":{}}}"#, nested(65)).into(), (400, "too_deep")),
        (format!(r#"{{"data":"{}"}}"#, "x".repeat(8 << 20)).into(), (413, "too_large")),
    ];
    for (body, refusal) in bodies {
        assert_eq!(Answer::to(ann.request(Method::POST, &events).body(body)).await.refusal(), refusal);
    }

    let paths = [
        ("/sessions/a.b".to_owned(), (400, "invalid_id")),
        ("/sessions/*/events".to_owned(), (400, "invalid_id")),
        ("/sessions/%3E/history".to_owned(), (400, "invalid_id")),
        ("/sessions/%ff".to_owned(), (400, "invalid_id")),
        ("/sessions/nonesuch".to_owned(), (404, "not_found")),
        ("/nonesuch".to_owned(), (404, "not_found")),
        ("/tokens".to_owned(), (405, "method_not_allowed")),
        ("/sessions?limit=0".to_owned(), (400, "invalid_request")),
        ("/sessions?user=%00".to_owned(), (400, "invalid_request")),
        (format!("/sessions/{session}/ws"), (400, "invalid_request")),
    ];
    for (path, refusal) in paths {
        assert_eq!(ann.get(&path).await.refusal(), refusal, "{path}");
    }
    for token in [
        json!({ "user": "" }),
        json!({ "user": "a", "ttl": "999999999years" }),
        json!({ "user": "a", "role": "root" }),
    ] {
        assert_eq!(stack.admin().post("/tokens", token).await.refusal(), (400, "invalid_request"));
    }
    assert_eq!(ann.history(&session).await.len(), 0);
}

#[tokio::test]
async fn forged_and_foreign_cursors_are_refused_before_a_link_opens() {
    let stack = Stack::start(1, "").await;
    let ann = stack.user("ann").await;
    let (session, other) = (ann.new_session().await, ann.new_session().await);
    let mut altered = ann.publish(&session, json!(1)).await;
    altered.replace_range(20..21, "_");

    for cursor in ["garbage", "0", &altered, &ann.publish(&other, json!(1)).await] {
        let answers = [
            *ann.connect_with(&session, &format!("cursor={cursor}")).await.unwrap_err(),
            ann.get(&format!("/sessions/{session}/history?cursor={cursor}")).await,
            Answer::to(
                ann.request(Method::GET, &format!("/sessions/{session}/events"))
                    .header("Last-Event-ID", cursor),
            )
            .await,
        ];
        for answer in answers {
            assert_eq!(answer.refusal(), (400, "invalid_cursor"), "{cursor}");
        }
    }
}
