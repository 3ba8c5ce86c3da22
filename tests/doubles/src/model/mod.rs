//! A stand-in for a language model: it streams what a test tells it to, in the formats of OpenAI and Google.

mod formats;

use std::{convert::Infallible, io, net::SocketAddr, sync::Arc};

use axum::{
    Json, Router,
    body::Body,
    extract::{DefaultBodyLimit, State},
    http::{HeaderMap, StatusCode, Uri, header},
    response::{IntoResponse, Response},
    routing::post,
};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::{net::TcpListener, sync::watch, task::AbortHandle};

use self::formats::Format;

/// What it answers to a request that has no script's marker.
pub const UNSCRIPTED: &str = "ok";
/// Of every reply. 30 of the 100 that go in are cached, and 5 of the 20 that come out are reasoning.
pub const TOKENS: u64 = 120;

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
    Think(String),
    Say(String),
    CallTool(String, Value),
    Finish,
    Refuse(StatusCode, String),
}

impl Line {
    fn ends_reply(&self) -> bool {
        !matches!(self, Self::Think(_) | Self::Say(_))
    }
}

impl Model {
    pub async fn start(address: SocketAddr) -> io::Result<Self> {
        Self::serve(address, None).await
    }

    /// It wants this key. And since agents put side questions to a model, it scripts only the requests that offer tools.
    pub async fn start_with_key(address: SocketAddr, key: &'static str) -> io::Result<Self> {
        Self::serve(address, Some(key)).await
    }

    async fn serve(address: SocketAddr, key: Option<&'static str>) -> io::Result<Self> {
        let (listener, scripts) = (TcpListener::bind(address).await?, Scripts::default());
        let routes = Router::new().route("/{*path}", post(complete)).layer(DefaultBodyLimit::disable());
        let address = listener.local_addr()?;
        let server =
            tokio::spawn(axum::serve(listener, routes.with_state((scripts.clone(), key))).into_future());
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

    pub fn think(&self, text: &str) -> &Self {
        self.add(Line::Think(text.into()))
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
        progress.played < progress.lines.len()
            || !matches!(progress.lines[..progress.played].last(), Some(Line::Finish | Line::Refuse(..)))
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
        if line.ends_reply() {
            self.0.send_modify(|progress| progress.played = index + 1);
        }
        line
    }
}

async fn complete(
    State((scripts, key)): State<(Scripts, Option<&'static str>)>,
    uri: Uri,
    headers: HeaderMap,
    Json(request): Json<Value>,
) -> Response {
    let Some(format) = Format::at(uri.path()) else { return StatusCode::NOT_FOUND.into_response() };
    let shows =
        |text: &str| headers.values().any(|value| value.to_str().is_ok_and(|value| value.contains(text)));
    if key.is_some_and(|key| !shows(key) || shows("hfs_")) {
        return (StatusCode::UNAUTHORIZED, format!("wrong key: {headers:?}")).into_response();
    }
    let items = request[format.history()].as_array().map(Vec::as_slice).unwrap_or_default();
    // Codex has its tools among the items.
    let offers_tools = |part: &Value| part["tools"].as_array().is_some_and(|tools| !tools.is_empty());
    // It has them even when it asks for a title, which it wants as JSON.
    let is_turn = request["text"]["format"].is_null() && items.iter().chain([&request]).any(offers_tools);
    let is_scripted = key.is_none() || is_turn;
    let prompts = items.iter().rev().filter(|message| is_scripted && message["role"] == "user");
    let marked =
        |prompt: String| Some(scripts.lock().iter().rfind(|(marker, _)| prompt.contains(marker))?.1.clone());
    // An earlier prompt counts only while its script has more to say: an agent may add prompts of its own.
    let mut found = prompts.map(|prompt| marked(prompt.to_string()));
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
        let error = json!({ "error": { "code": status.as_u16(), "message": message, "type": "invalid_request_error" } });
        let retry_after = (status == StatusCode::TOO_MANY_REQUESTS).then_some([(header::RETRY_AFTER, "1")]);
        return (status, retry_after, Json(error)).into_response();
    }
    let chunks = stream::unfold(Some(Vec::new()), move |reply| {
        let script = script.clone();
        async move {
            let mut reply = reply?;
            let (index, line) = (first + reply.len(), script.line(first + reply.len()).await);
            let chunk = with_halves(&format.encode(&reply, &line, index));
            let goes_on = !line.ends_reply();
            reply.push(line);
            Some((chunk, goes_on.then_some(reply)))
        }
    });
    ([(header::CONTENT_TYPE, "text/event-stream")], Body::from_stream(chunks.map(Ok::<_, Infallible>)))
        .into_response()
}
