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
use futures_util::{SinkExt, StreamExt};
use holdfast_machines::disconnect::Cause;
use holdfast_protocol::Refusal;
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::Message;

use self::rpc::{Call, RpcError};
use crate::{
    Gateway,
    auth::Caller,
    link::{
        Close,
        websocket::{self, Socket},
    },
    request::read_text,
};

pub const PATHS: [&str; 4] = ["/", "/api/ping", "/acp", "/acp/rpc"];
/// The app opens a socket for each call.
const SOCKET_IDLE: Duration = Duration::from_mins(2);
const LOAD_TIMEOUT: Duration = Duration::from_secs(10);

pub fn routes() -> Router<Arc<Gateway>> {
    let [liveness, ping_path, socket_path, rpc_path] = PATHS;
    Router::new()
        .route(liveness, get("Holdfast is running\n"))
        .route(ping_path, get(ping))
        .route(socket_path, get(socket))
        .route(rpc_path, any(post))
}

/// The throttle is left to the methods, since a poll must not fail.
async fn admit(gateway: &Gateway, headers: &HeaderMap) -> Result<Caller, RpcError> {
    if headers.get(header::ORIGIN).is_some_and(|origin| !gateway.allows_origin(origin)) {
        return Err(RpcError::new(rpc::ORIGIN_REFUSED, "this origin is not in gateway.allowed_origins"));
    }
    // With `Bearer` before it, or bare.
    let value = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
    let token = value.and_then(|value| value.split_whitespace().next_back()).unwrap_or_default();
    let caller = gateway.keys.verify_token(token).map_err(unauthorized)?;
    check_again(gateway, &caller).await.map_err(unauthorized)?;
    Ok(caller)
}

/// These routes answer while the gateway is starting, when it does not yet follow revocations. If they cannot
/// be read, Postgres is away, and each method says so in the way that the app needs.
async fn check_again(gateway: &Gateway, caller: &Caller) -> Result<(), Refusal> {
    if !gateway.backends.is_serving() {
        let _ = tokio::time::timeout(LOAD_TIMEOUT, gateway.load_revocations()).await;
    }
    let revocations = &gateway.keys.revocations;
    revocations.check(revocations.grant(caller), "token")
}

fn unauthorized(refusal: Refusal) -> RpcError {
    RpcError::new(rpc::UNAUTHORIZED, refusal.message)
}

async fn ping(State(gateway): State<Arc<Gateway>>, headers: HeaderMap) -> Result<Json<Value>, RpcError> {
    admit(&gateway, &headers).await?;
    Ok(Json(
        json!({ "status": "ok", "version": env!("CARGO_PKG_VERSION"), "commit": "", "buildDate": "", "metrics": {} }),
    ))
}

async fn post(State(gateway): State<Arc<Gateway>>, request: Request) -> Result<Response, RpcError> {
    let (parts, body) = request.into_parts();
    match parts.method {
        Method::POST => {}
        Method::OPTIONS => return Ok(StatusCode::NO_CONTENT.into_response()),
        _ => {
            return Ok((
                StatusCode::METHOD_NOT_ALLOWED,
                RpcError::new(rpc::BAD_REQUEST, "this route takes POST"),
            )
                .into_response());
        }
    }
    let caller = admit(&gateway, &parts.headers).await?;
    let answer = async {
        gateway.begin_call(caller.owner())?;
        let text = read_text(&gateway, body)
            .await
            .map_err(|failure| RpcError::new(rpc::BAD_REQUEST, failure.0.message))?;
        Ok::<_, RpcError>(methods::answer(&gateway, &caller, Call::parse(&text)?).await)
    };
    let revocations = &gateway.keys.revocations;
    let (notifications, response) =
        revocations.while_allowed(revocations.grant(&caller), answer).await.map_err(unauthorized)??;

    let accept = parts.headers.get(header::ACCEPT).and_then(|value| value.to_str().ok()).unwrap_or_default();
    if !accept.contains("text/event-stream") {
        return Ok(Json(response).into_response());
    }
    // Every method answers at once, so the stream is one body and needs no keepalive.
    let frames: String =
        notifications.iter().chain([&response]).map(|frame| format!("data: {frame}\n\n")).collect();
    Ok(([(header::CONTENT_TYPE, "text/event-stream")], frames + "data: [DONE]\n\n").into_response())
}

async fn socket(State(gateway): State<Arc<Gateway>>, request: Request) -> Result<Response, RpcError> {
    let caller = gateway.admit(admit(&gateway, request.headers()).await?)?;
    let place = gateway.take_place(caller.owner())?;
    let upgraded = websocket::upgrade(gateway, caller.owner(), request, async move |gateway, mut socket| {
        let _place = place;
        let revocations = &gateway.keys.revocations;
        let calls = answer_calls(&gateway, &caller, &mut socket);
        if let Err(refusal) = revocations.while_allowed(revocations.grant(&caller), calls).await.flatten() {
            let last_frame = Some(unauthorized(refusal).envelope(&Value::Null).to_string());
            websocket::reject(&gateway, socket, Close { last_frame, ..Cause::TokenExpired.into() }).await;
        }
    });
    upgraded.map_err(|failure| RpcError::new(rpc::BAD_REQUEST, failure.0.message))
}

async fn answer_calls(gateway: &Gateway, caller: &Caller, socket: &mut Socket) -> Result<(), Refusal> {
    let stopping = &gateway.backends.stopping;
    while let Some(Ok(Some(Ok(message)))) =
        stopping.run_until_cancelled(tokio::time::timeout(SOCKET_IDLE, socket.next())).await
    {
        let Message::Text(text) = message else { continue };
        check_again(gateway, caller).await?;
        let (notifications, response) = match Call::parse(&text) {
            Ok(call) => methods::answer(gateway, caller, call).await,
            Err(error) => (Vec::new(), error.envelope(&Value::Null)),
        };
        for frame in notifications.iter().chain([&response]) {
            if socket.send(Message::text(frame.to_string())).await.is_err() {
                return Ok(());
            }
        }
    }
    let _ = socket.close(None).await;
    Ok(())
}
