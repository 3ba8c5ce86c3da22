//! Keeps a browser's `EventSource` trying while a gateway cannot serve it.
//!
//! It reconnects after a stream that ends, and gives up for good on any status but 200. So a temporary
//! failure is answered with a stream that ends at once. A lasting refusal keeps its status, and ends it.

use axum::{
    extract::{MatchedPath, Request, State},
    http::{HeaderValue, Method, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use holdfast_protocol::{
    ErrorCode,
    routes::{BASE_PATH, Operation},
};

use super::App;

const EVENT_STREAM: &str = "text/event-stream";

pub async fn keep_trying(State(gateway): App, request: Request, next: Next) -> Response {
    if !is_event_source(&request) {
        return next.run(request).await;
    }
    let origin = request.headers().get(header::ORIGIN).cloned();
    let response = next.run(request).await;
    let code = response.extensions().get::<ErrorCode>();
    let Some(code) = code.filter(|code| {
        code.is_retryable() || **code == ErrorCode::QuotaExceeded || response.status().is_server_error()
    }) else {
        return response;
    };
    let headers = [(header::CONTENT_TYPE, EVENT_STREAM), (header::CACHE_CONTROL, "no-store")];
    let mut empty = (headers, format!(": {code}\n\n")).into_response();
    // A gateway that is starting refuses before the CORS layer runs, and a failed CORS check is final too.
    if let Some(origin) = origin.filter(|origin| gateway.allows_origin(origin)) {
        empty.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    }
    empty
}

/// A client that can send a token in a header can also read a status, so it is given the true one.
fn is_event_source(request: &Request) -> bool {
    let route =
        request.extensions().get::<MatchedPath>().and_then(|path| path.as_str().strip_prefix(BASE_PATH));
    request.method() == Method::GET
        && route == Some(Operation::OpenEventStream.route().path)
        && request.headers().get(header::ACCEPT) == Some(&HeaderValue::from_static(EVENT_STREAM))
        && !request.headers().contains_key(header::AUTHORIZATION)
}
