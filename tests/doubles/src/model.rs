//! A stand-in for a language model: a streaming `POST /v1/chat/completions` that says what a test tells it to.

use std::{convert::Infallible, io, net::SocketAddr, sync::Arc};

use axum::{
    Json, Router,
    body::Body,
    extract::{DefaultBodyLimit, State},
    http::{StatusCode, header},
    response::{IntoResponse, Response},
    routing::post,
};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::{net::TcpListener, sync::watch, task::AbortHandle};

/// What it answers to a request that has no script's marker.
pub const UNSCRIPTED: &str = "ok";

/// Stand-ins for the two halves of 😀, which a `str` cannot hold apart. [`with_halves`] puts the real ones in.
pub const FIRST_HALF: char = '\u{f8fe}';
pub const SECOND_HALF: char = '\u{f8ff}';

pub fn with_halves(json: &str) -> String {
    json.replace(FIRST_HALF, r"\ud83d").replace(SECOND_HALF, r"\ude00")
}

type Scripts = Arc<Mutex<Vec<(String, Script)>>>;

pub struct Model {
    pub address: SocketAddr,
    scripts: Scripts,
    server: AbortHandle,
}

/// The replies to the requests whose latest prompt has one marker. They can be written before or while
/// they are being streamed. A reply that is cut off is given again, whole, to the next request.
#[derive(Clone)]
pub struct Script(watch::Sender<Progress>);

#[derive(Default)]
struct Progress {
    lines: Vec<Line>,
    /// Where the next reply begins.
    played: usize,
    requests: Vec<Value>,
}

#[derive(Clone)]
enum Line {
    Say(String),
    CallTool(String, Value),
    Finish,
    Refuse(StatusCode, String),
}

impl Model {
    pub async fn start(address: SocketAddr) -> io::Result<Self> {
        let (listener, scripts) = (TcpListener::bind(address).await?, Scripts::default());
        let routes =
            Router::new().route("/v1/chat/completions", post(complete)).layer(DefaultBodyLimit::disable());
        let address = listener.local_addr()?;
        let server = tokio::spawn(axum::serve(listener, routes.with_state(scripts.clone())).into_future());
        Ok(Self { address, scripts, server: server.abort_handle() })
    }

    pub fn script(&self, marker: &str) -> Script {
        let script = Script(watch::Sender::default());
        self.scripts.lock().push((marker.into(), script.clone()));
        script
    }
}

impl Drop for Model {
    fn drop(&mut self) {
        self.server.abort();
    }
}

impl Script {
    pub fn say(&self, text: &str) -> &Self {
        self.add(Line::Say(text.into()))
    }

    /// Ends this reply. The agent then asks again, with the tool's result.
    pub fn call_tool(&self, name: &str, arguments: Value) -> &Self {
        self.add(Line::CallTool(name.into(), arguments))
    }

    pub fn finish(&self) -> &Self {
        self.add(Line::Finish)
    }

    /// A whole reply, which is an HTTP error.
    pub fn refuse(&self, status: u16, message: &str) -> &Self {
        self.add(Line::Refuse(
            StatusCode::from_u16(status).unwrap_or(StatusCode::BAD_REQUEST),
            message.into(),
        ))
    }

    pub fn requests(&self) -> Vec<Value> {
        self.0.borrow().requests.clone()
    }

    pub async fn asked(&self, times: usize) {
        let _ = self.0.subscribe().wait_for(|progress| progress.requests.len() >= times).await;
    }

    fn is_unfinished(&self) -> bool {
        let progress = self.0.borrow();
        !matches!(progress.lines[..progress.played].last(), Some(Line::Finish | Line::Refuse(..)))
    }

    fn add(&self, line: Line) -> &Self {
        self.0.send_modify(|progress| progress.lines.push(line));
        self
    }

    /// Waits for it to be written. One that ends a reply counts as played.
    async fn line(&self, index: usize) -> Line {
        let written =
            self.0.subscribe().wait_for(|it| it.lines.len() > index).await.map(|it| it.lines[index].clone());
        let line = written.unwrap_or(Line::Finish);
        if !matches!(line, Line::Say(_)) {
            self.0.send_modify(|progress| progress.played = index + 1);
        }
        line
    }
}

async fn complete(State(scripts): State<Scripts>, Json(request): Json<Value>) -> Response {
    let prompts = request["messages"]
        .as_array()
        .into_iter()
        .flatten()
        .rev()
        .filter(|message| message["role"] == "user");
    let marked =
        |prompt: String| Some(scripts.lock().iter().rfind(|(marker, _)| prompt.contains(marker))?.1.clone());
    // An earlier prompt counts only while its script has more to say: an agent may add prompts of its own.
    let mut found = prompts.map(|prompt| marked(prompt["content"].to_string()));
    let script = found
        .next()
        .flatten()
        .or_else(|| found.flatten().next().filter(Script::is_unfinished))
        .unwrap_or_else(|| {
            let script = Script(watch::Sender::default());
            script.say(UNSCRIPTED).finish();
            script
        });

    script.0.send_modify(|progress| progress.requests.push(request));
    let first = script.0.borrow().played;
    if let Line::Refuse(status, message) = script.line(first).await {
        return (status, Json(json!({ "error": { "message": message, "type": "invalid_request_error" } })))
            .into_response();
    }
    let chunks = stream::unfold(Some(first), move |index| {
        let script = script.clone();
        async move {
            let (index, line) = (index?, script.line(index?).await);
            Some((encode(&line, index), matches!(line, Line::Say(_)).then_some(index + 1)))
        }
    });
    ([(header::CONTENT_TYPE, "text/event-stream")], Body::from_stream(chunks.map(Ok::<_, Infallible>)))
        .into_response()
}

fn encode(line: &Line, index: usize) -> String {
    let chunk = |delta: Value, finish_reason: Option<&str>| {
        let choice = json!({ "index": 0, "delta": delta, "finish_reason": finish_reason });
        format!(
            "data: {}\n\n",
            json!({ "id": "scripted", "object": "chat.completion.chunk", "created": 0, "model": "scripted", "choices": [choice] })
        )
    };
    let end = |reason| chunk(json!({}), Some(reason)) + "data: [DONE]\n\n";
    match line {
        Line::Say(text) => with_halves(&chunk(json!({ "role": "assistant", "content": text }), None)),
        Line::CallTool(name, arguments) => {
            let function = json!({ "name": name, "arguments": arguments.to_string() });
            let call = json!({ "index": 0, "id": format!("call_{index}"), "type": "function", "function": function });
            chunk(json!({ "role": "assistant", "tool_calls": [call] }), None) + &end("tool_calls")
        }
        Line::Finish | Line::Refuse(..) => end("stop"),
    }
}
