//! Servers that are not OpenCode, or no longer behave like it.

use std::{net::TcpListener as StdListener, sync::Arc, time::Duration};

use holdfast_agent::{Agent, Delivery, Error, Turn, Update};
use holdfast_opencode::OpenCode;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::{net::TcpListener, time::Instant};

use crate::opencode::rig::Log;

const STREAM: &str =
    "HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\n\r\ndata: {\"type\":\"server.connected\"}\n\n";

fn ok(body: &str) -> String {
    format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{body}", body.len())
}

/// A server that is busy with another turn, but answers `path` with `reply`. It hangs up on nobody.
async fn serve(path: &'static str, reply: String) -> OpenCode {
    serve_after(Duration::ZERO, path, reply).await
}

async fn serve_after(delay: Duration, path: &'static str, reply: String) -> OpenCode {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let agent = OpenCode::new(&listener.local_addr().unwrap().to_string(), None).unwrap();
    let reply = Arc::<str>::from(reply);
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let reply = reply.clone();
            tokio::spawn(async move {
                let mut lines = BufReader::new(socket).lines();
                let request = lines.next_line().await.ok()??;
                let reply = match request.split([' ', '?']).nth(1)? {
                    asked if asked == path => reply.to_string(),
                    "/global/health" => ok(r#"{"healthy":true}"#),
                    "/event" => STREAM.into(),
                    "/session/status" => ok(r#"{"s":{"type":"busy"}}"#),
                    _ => "HTTP/1.1 404 Not Found\r\ncontent-length: 0\r\n\r\n".into(),
                };
                tokio::time::sleep(delay).await;
                lines.get_mut().write_all(reply.as_bytes()).await.ok()?;
                while lines.next_line().await.ok()?.is_some() {}
                Some(())
            });
        }
    });
    agent
}

fn turn() -> Turn {
    let (key, conversation, prompt) = ("0".repeat(32), "s".into(), "hello".into());
    Turn {
        key,
        conversation,
        prompt,
        budget: Duration::MAX,
        delivery: Delivery::NeverSent,
        ..Turn::default()
    }
}

#[tokio::test]
async fn garbage_is_unusable_and_is_not_quoted() {
    let endless = "x".repeat(33 << 20);
    let cases = [
        ("/global/health", "SSH-2.0-secret\r\n".into()),
        ("/global/health", ok("<html>secret</html>")),
        ("/global/health", "HTTP/1.1 302 Found\r\nlocation: /\r\ncontent-length: 0\r\n\r\n".into()),
        ("/session/status", ok(r#"{"s":"secret"}"#)),
        ("/session/status", format!("HTTP/1.1 200 OK\r\n\r\n{endless}")),
        ("/event", ok("<html>secret</html>")),
        ("/event", format!("{STREAM}data: secret\n\n")),
        ("/event", format!("{STREAM}data: {{\"type\":\"session.status\",\"properties\":\"secret\"}}\n\n")),
        ("/event", format!("{STREAM}data: {endless}")),
    ];
    for (case, (path, reply)) in cases.into_iter().enumerate() {
        let result = serve(path, reply).await.follow(&turn(), &|_| {}).await;

        let is_unusable = matches!(&result, Err(Error::Unusable(reason)) if !reason.contains("secret"));
        assert!(is_unusable, "case {case}: {result:?}");
    }
}

#[tokio::test]
async fn silent_stream_is_a_lost_connection() {
    let agent = serve("/event", format!("{STREAM}data: {{\"type\":\"server.heartbeat\"}}\n\n")).await;
    let updates = Log::default();
    let log = updates.clone();
    let following = tokio::spawn(async move { agent.follow(&turn(), &|update| log.push(update)).await });
    updates.until(|all| all == [Update::Contact, Update::Contact]).await;

    tokio::time::pause();
    let began = Instant::now();

    assert!(matches!(following.await.unwrap(), Err(Error::Unreachable(_))));
    assert!((40..=45).contains(&began.elapsed().as_secs()));
}

#[tokio::test(start_paused = true)]
async fn server_that_never_answers_is_given_up_on() {
    let deaf = StdListener::bind("127.0.0.1:0").unwrap();
    let agent = OpenCode::new(&deaf.local_addr().unwrap().to_string(), None).unwrap();
    let began = Instant::now();

    assert!(matches!(agent.conversation("s", None).await, Err(Error::Unreachable(_))));
    assert_eq!(began.elapsed().as_secs(), 20);
}

#[tokio::test]
async fn server_that_is_slower_than_the_first_probe_is_heard() {
    let agent = serve_after(Duration::from_millis(600), "/event", STREAM.into()).await;
    let (turn, updates) = (turn(), Log::default());
    let report = |update| updates.push(update);

    tokio::select! {
        ended = agent.follow(&turn, &report) => panic!("{ended:?}"),
        () = updates.until(|all| all.contains(&Update::Contact)) => {}
    }
}

#[test]
fn address_is_host_and_port_only() {
    for address in ["", "http://localhost:1", "user@localhost:1", "localhost:port"] {
        assert!(OpenCode::new(address, None).is_err(), "{address}");
    }
}
