//! Clients that know nothing of Holdfast.

use std::{io::Write, process::Stdio};

use holdfast_tests::{Api, Process, Stack, program, text};
use serde_json::{Value, json};

fn messages(frames: impl Iterator<Item: AsRef<str>>) -> Vec<Value> {
    let frames = frames.filter_map(|line| serde_json::from_str::<Value>(line.as_ref()).ok());
    frames.filter(|frame| frame["type"] == "event").collect()
}

fn data(events: &[Value]) -> Vec<String> {
    events.iter().map(|event| text(&event["data"])).collect()
}

/// `wsdump` is the command of Python's websocket-client.
#[tokio::test]
async fn wsdump_publishes_and_resumes_on_another_gateway() {
    let stack = Stack::start(2, "").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let wsdump = |api: Api, query: &str, log: &str| {
        let url = format!("{}/api/v1/sessions/{session}/ws{query}", api.url.replacen("http", "ws", 1));
        let mut command = Process::command(program("wsdump"));
        command.args(["--raw", &url, "--headers", &format!("Authorization: Bearer {}", api.token)]);
        Process::start(command.stdin(Stdio::piped()), stack.scratch(log))
    };

    let mut first = wsdump(ann.via(1), "", "first");
    writeln!(first.child.stdin.as_ref().unwrap(), r#"{{"type":"publish","id":"k1","data":"one"}}"#).unwrap();
    first.says(r#""type":"ack""#).await;
    let seen = messages(first.says(r#""data":"one"}"#).await.lines());
    stack.crash("ws-gateway", 1).await;
    first.child.kill().unwrap();

    ann.publish(&session, json!("two")).await;
    ann.publish(&session, json!("three")).await;
    let mut second = wsdump(ann.via(0), &format!("?cursor={}", text(&seen[0]["cursor"])), "second");
    assert_eq!(data(&messages(second.says(r#""three"}"#).await.lines())), ["two", "three"]);
    second.child.kill().unwrap();
}

#[tokio::test]
async fn curl_resumes_by_last_event_id_on_another_gateway() {
    let stack = Stack::start(2, "heartbeat.ping_interval = \"100ms\"").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let curl = |api: Api, last_id: &str, log: &str| {
        let mut command = Process::command(program("curl"));
        command.args(["-sN", &format!("{}/api/v1/sessions/{session}/events", api.url)]);
        command.args([
            "-H",
            &format!("Authorization: Bearer {}", api.token),
            "-H",
            &format!("Last-Event-ID: {last_id}"),
        ]);
        Process::start(&mut command, stack.scratch(log))
    };
    let field = |output: &str, name: &str| -> Vec<String> {
        output.lines().filter_map(|line| line.strip_prefix(name)).map(str::to_owned).collect()
    };

    let mut first = curl(ann.via(1), "", "first");
    first.says(": ping").await;
    let cursor = ann.publish(&session, json!("one\ndata: forged")).await;
    first.says("forged\"}\n\n").await;
    stack.crash("ws-gateway", 1).await;
    first.exit().await;
    assert_eq!(data(&messages(field(&first.output(), "data: ").iter())), ["one\ndata: forged"]);
    assert_eq!(field(&first.output(), "id: ").last(), Some(&cursor));

    ann.publish(&session, json!("two")).await;
    let second = curl(ann.via(0), &cursor, "second");
    ann.publish(&session, json!("three")).await;
    let frames = field(&second.says("three\"}\n\n").await, "data: ");
    assert_eq!(data(&messages(frames.iter())), ["two", "three"]);

    let link = text(&serde_json::from_str::<Value>(&frames[0]).unwrap()["link"]);
    drop(second);
    let record = ann.link_record(&session, &link, |record| !record["disconnect"].is_null()).await;
    assert_eq!([&record["transport"], &record["disconnect"]["reason"]], ["sse", "normal_closure"]);
}
