//! What agents say: OpenCode's SSE stream and OpenClaw's frames, damaged on the way to the real adapters.

use std::{sync::Arc, time::Duration};

use axum::{Json, Router, http::StatusCode, routing::get};
use futures_util::{SinkExt, StreamExt};
use holdfast_agent::{Agent, Delivery, Error, Turn};
use holdfast_doubles::openclaw::Double;
use holdfast_openclaw::{Config, OpenClaw};
use holdfast_opencode::OpenCode;
use holdfast_tests::within;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::{
    net::{TcpListener, TcpStream},
    time::timeout,
};
use tokio_tungstenite::{accept_async, connect_async_with_config, tungstenite::Message};

use super::fuzz::Fuzz;

fn turn(number: usize) -> Turn {
    let (key, conversation, prompt) =
        (format!("{number:032x}"), format!("s{number}"), format!("job {number}"));
    Turn {
        key,
        conversation,
        prompt,
        budget: Duration::from_mins(1),
        delivery: Delivery::NeverSent,
        ..Turn::default()
    }
}

#[tokio::test]
async fn a_damaged_opencode_stream_is_an_error_that_does_not_quote_it() {
    let info = json!({
        "id": "m2", "sessionID": "s0", "parentID": "m1", "time": { "created": 1, "completed": 2 }, "finish": "stop",
        "path": { "cwd": "/private" }, "error": { "name": "APIError", "data": { "message": "private" } },
    });
    let text = json!({ "id": "p1", "messageID": "m2", "sessionID": "s0", "type": "text", "text": "private", "time": {} });
    let call = json!({ "status": "completed", "input": { "filePath": "private" } });
    let tool = json!({ "id": "p2", "messageID": "m2", "sessionID": "s0", "type": "tool", "tool": "write", "state": call });
    let delta =
        json!({ "sessionID": "s0", "messageID": "m2", "partID": "p1", "field": "text", "delta": "private" });
    let events = [
        ("message.updated", json!({ "info": info })),
        ("message.part.updated", json!({ "part": text })),
        ("message.part.delta", delta),
        ("message.part.updated", json!({ "part": tool })),
        ("session.status", json!({ "sessionID": "s0", "status": { "type": "busy" } })),
    ];
    let events = events.map(|(kind, properties)| json!({ "type": kind, "properties": properties }));

    let (stream, listener) =
        (Arc::new(Mutex::new(String::new())), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let agent = OpenCode::new(&listener.local_addr().unwrap().to_string(), None).unwrap();
    let served = stream.clone();
    let routes = Router::new()
        .route("/global/health", get(Json(json!({ "healthy": true }))))
        .route("/session/status", get(Json(json!({ "s0": { "type": "busy" } }))))
        .route("/event", get(async move || ([("content-type", "text/event-stream")], served.lock().clone())))
        .fallback(StatusCode::NOT_FOUND);
    tokio::spawn(axum::serve(listener, routes).into_future());

    let (mut fuzz, mut unusable, mut read_through) = (Fuzz::new(300), 0, 0);
    while fuzz.goes_on() {
        let (victim, mut body) = (fuzz.below(events.len() + 1), String::new());
        for (index, event) in events.iter().enumerate() {
            body +=
                &format!("data: {}\n\n", if index == victim { fuzz.json(event) } else { event.to_string() });
        }
        let body = if victim == events.len() { fuzz.text(&body) } else { body };
        *stream.lock() = format!("data: {{\"type\":\"server.connected\"}}\n\n{body}");
        match within("the stream's end", agent.follow(&turn(0), &|_| {})).await.unwrap_err() {
            Error::Unusable(why) if !why.contains("private") => unusable += 1,
            Error::Unreachable(_) => read_through += 1,
            other => panic!("{other}"),
        }
    }
    assert!(unusable > 30 && read_through > 30, "{unusable} unusable and {read_through} read through");
}

/// Damages the double's `victim`th frame, and hangs up once nothing more is said.
async fn garble(stream: TcpStream, double: &Double, fuzz: &mut Fuzz, victim: usize) -> Option<()> {
    stream.set_nodelay(true).ok()?;
    let mut adapter = accept_async(stream).await.ok()?;
    let (mut gateway, mut frames) = (connect_async_with_config(double.url(), None, true).await.ok()?.0, 0);
    loop {
        tokio::select! {
            call = adapter.next() => gateway.send(call?.ok()?).await.ok()?,
            frame = timeout(Duration::from_millis(if frames > victim { 30 } else { 500 }), gateway.next()) => {
                let frame: Value = serde_json::from_str(frame.ok()??.ok()?.to_text().ok()?).ok()?;
                let text = if frames == victim { fuzz.json(&frame) } else { frame.to_string() };
                adapter.send(Message::text(text)).await.ok()?;
                frames += 1;
            }
        }
    }
}

#[tokio::test]
async fn a_damaged_openclaw_frame_never_makes_a_prompt_run_twice() {
    let (mut fuzz, mut ended, mut failed) = (Fuzz::new(150), 0, 0);
    while fuzz.goes_on() {
        let (double, listener) = (Double::start().await, TcpListener::bind("127.0.0.1:0").await.unwrap());
        let (url, token) = (format!("ws://{}", listener.local_addr().unwrap()), Some(double.token()));
        let agent = OpenClaw::new(Config { url, token, agent: "main".into(), device_seed: [1; 32] });
        let (turn, victim) = (turn(1), fuzz.below(8));
        double.say(&turn.prompt, "Grüße");
        double.finish(&turn.prompt);

        let relay = async { garble(listener.accept().await.unwrap().0, &double, &mut fuzz, victim).await };
        let (_, outcome) =
            within("the turn", async { tokio::join!(relay, agent.follow(&turn, &|_| {})) }).await;
        assert!(double.prompts().len() <= 1);
        *if outcome.is_ok() { &mut ended } else { &mut failed } += 1;
    }
    assert!(ended > 0 && failed > 0, "{ended} ended and {failed} failed");
}
