//! What is not text: half a surrogate pair, and bytes that are not UTF-8.

use std::{ffi::OsStr, fs, os::unix::ffi::OsStrExt};

use futures_util::SinkExt;
use holdfast_client::protocol::api::HistoryQuery;
use holdfast_tests::{Answer, Stack};
use reqwest::Method;
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::Message;

#[tokio::test]
async fn a_request_gets_replacement_characters_but_an_events_data_stays_as_sent() {
    let stack = Stack::start(1, "").await;
    let ann = stack.user("ann").await;
    let post =
        async |path: &str, body: &[u8]| Answer::to(ann.request(Method::POST, path).body(body.to_vec())).await;
    let made = post("/sessions", b"{\"client_type\":\"\\ud83d \xff \\ud83d\\ude00\"}").await.ok();
    assert_eq!(made["client_type"], "\u{fffd} \u{fffd} 😀");

    let (session, data) = (made["id"].as_str().unwrap(), r#"{"\udE00":"cut \ud83d\u0000"}"#);
    let (events, mut link) = (format!("/sessions/{session}/events"), ann.connect(session).await);
    post(&events, format!(r#"{{"data":{data}}}"#).as_bytes()).await.ok();
    link.raw.send(Message::text(format!(r#"{{"type":"publish","id":"k","data":{data}}}"#))).await.unwrap();
    let mut delivered = 0;
    while delivered < 2 {
        let frame = link.message().await.unwrap().into_text().unwrap();
        assert!(frame.contains(data) || frame.contains(r#""type":"ack""#), "{frame}");
        delivered += usize::from(frame.contains(data));
    }
    assert_eq!(post(&events, br#"{"data":1,"id":"\ud83d"}"#).await.refusal(), (400, "invalid_id"));
    assert_eq!(post(&events, br#"{"data":1,"\ud83d":1}"#).await.refusal(), (400, "invalid_request"));

    let page =
        stack.client(&ann, 0).history(session.parse().unwrap(), &HistoryQuery::default()).await.unwrap();
    assert_eq!(Vec::from_iter(page.events.iter().map(|event| event.data.as_json())), [data, data]);
    assert_eq!(page.events[0].data.parse_lossy::<Value>().unwrap(), json!({ "\u{fffd}": "cut \u{fffd}\0" }));
}

#[tokio::test]
async fn send_reads_a_dash_from_standard_input_and_takes_any_bytes() {
    let stack = Stack::start(1, "").await;
    let session = stack.admin().new_session().await;
    let send = |argument: Option<&[u8]>, stdin: &[u8]| {
        fs::write(stack.scratch("stdin"), stdin).unwrap();
        let mut command = stack.cli(&["send", &session]);
        command.args(argument.map(OsStr::from_bytes)).stdin(fs::File::open(stack.scratch("stdin")).unwrap());
        let output = command.output().unwrap();
        if output.status.success() { Ok(()) } else { Err(String::from_utf8(output.stderr).unwrap()) }
    };
    send(Some(b"-"), b"{\n\"n\": 1\n}\n").unwrap();
    send(Some(b"-"), b"two\nlines\n").unwrap();
    send(Some(b"caf\xe9"), b"unread").unwrap();
    send(None, b"\xff\r\nnext").unwrap();
    assert!(send(Some(b"-"), &vec![b'x'; 5 << 20]).unwrap_err().contains("at most 4194304 bytes"));

    let sent: Value =
        stack.admin().history(&session).await.iter().map(|event| event["data"].clone()).collect();
    assert_eq!(sent, json!([{ "n": 1 }, "two\nlines", "caf\u{fffd}", "\u{fffd}", "next"]));
}
