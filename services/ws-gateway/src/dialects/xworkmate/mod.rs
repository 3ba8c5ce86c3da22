//! What the XWorkmate app expects of its bridge: JSON-RPC over HTTP, SSE or a WebSocket.
//!
//! A thread is a session, and a turn is a task.

mod budget;
mod methods;
mod rpc;
mod snapshot;

use std::{sync::Arc, time::Duration};

use axum::{
    Json, Router,
    extract::{Request, State},
    http::{HeaderMap, Method, StatusCode, header},
    response::{IntoResponse, Response},
    routing::{any, get},
};
use chrono::Utc;
use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::Message;

use self::rpc::{Call, Fault};
use crate::{Gateway, api::read_text, auth::Caller, link::websocket};

pub const PATHS: [&str; 4] = ["/", "/api/ping", "/acp", "/acp/rpc"];
/// The app opens a socket for each call.
const SOCKET_IDLE: Duration = Duration::from_mins(2);

pub fn routes() -> Router<Arc<Gateway>> {
    let [liveness, ping_path, socket_path, rpc_path] = PATHS;
    Router::new()
        .route(liveness, get("Holdfast is running\n"))
        .route(ping_path, get(ping))
        .route(socket_path, get(socket))
        .route(rpc_path, any(post))
}

/// The throttle is left to the methods, since a poll must not fail.
fn admit(gateway: &Gateway, headers: &HeaderMap) -> Result<Caller, Fault> {
    let allowed = &gateway.settings().gateway.allowed_origins;
    if headers
        .get(header::ORIGIN)
        .is_some_and(|origin| !allowed.iter().any(|listed| listed == "*" || origin == listed))
    {
        return Err(Fault::new(rpc::ORIGIN_REFUSED, "this origin is not in gateway.allowed_origins"));
    }
    // With `Bearer` before it, or bare.
    let value = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
    let token = value.and_then(|value| value.split_whitespace().next_back()).unwrap_or_default();
    gateway.keys.verify_token(token).map_err(|refusal| Fault::new(rpc::UNAUTHORIZED, refusal.message))
}

async fn ping(State(gateway): State<Arc<Gateway>>, headers: HeaderMap) -> Result<Json<Value>, Fault> {
    admit(&gateway, &headers)?;
    Ok(Json(
        json!({ "status": "ok", "version": env!("CARGO_PKG_VERSION"), "commit": "", "buildDate": "", "metrics": {} }),
    ))
}

async fn post(State(gateway): State<Arc<Gateway>>, request: Request) -> Result<Response, Fault> {
    let (parts, body) = request.into_parts();
    match parts.method {
        Method::POST => {}
        Method::OPTIONS => return Ok(StatusCode::NO_CONTENT.into_response()),
        _ => {
            return Ok((
                StatusCode::METHOD_NOT_ALLOWED,
                Fault::new(rpc::BAD_REQUEST, "this route takes POST"),
            )
                .into_response());
        }
    }
    let caller = admit(&gateway, &parts.headers)?;
    let text =
        read_text(&gateway, body).await.map_err(|failure| Fault::new(rpc::BAD_REQUEST, failure.0.message))?;
    let (notifications, response) = methods::answer(&gateway, &caller, Call::parse(&text)?).await;

    let accept = parts.headers.get(header::ACCEPT).and_then(|value| value.to_str().ok()).unwrap_or_default();
    if !accept.contains("text/event-stream") {
        return Ok(Json(response).into_response());
    }
    // Every method answers at once, so the stream is one body and needs no keepalive.
    let frames: String =
        notifications.iter().chain([&response]).map(|frame| format!("data: {frame}\n\n")).collect();
    Ok(([(header::CONTENT_TYPE, "text/event-stream")], frames + "data: [DONE]\n\n").into_response())
}

async fn socket(State(gateway): State<Arc<Gateway>>, request: Request) -> Result<Response, Fault> {
    let caller = gateway.throttle.admit(admit(&gateway, request.headers())?)?;
    gateway.check_room()?;
    let upgraded = websocket::upgrade(gateway, request, async move |gateway, mut socket| {
        while let Some(Ok(Some(Ok(message)))) = gateway
            .backends
            .stopping
            .run_until_cancelled(tokio::time::timeout(SOCKET_IDLE, socket.next()))
            .await
        {
            let Message::Text(text) = message else { continue };
            let expired = Fault::new(rpc::UNAUTHORIZED, "the token has expired");
            let call = if caller.expires_at > Utc::now() { Call::parse(&text) } else { Err(expired) };
            let (notifications, response) = match call {
                Ok(call) => methods::answer(&gateway, &caller, call).await,
                Err(fault) => (Vec::new(), fault.envelope(&Value::Null)),
            };
            for frame in notifications.iter().chain([&response]) {
                if socket.send(Message::text(frame.to_string())).await.is_err() {
                    return;
                }
            }
        }
        let _ = socket.close(None).await;
    });
    upgraded.map_err(|failure| Fault::new(rpc::BAD_REQUEST, failure.0.message))
}
