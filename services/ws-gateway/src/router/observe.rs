//! Gives each request its span and its time limit, and counts it if it is refused.

use std::time::Duration;

use axum::{
    extract::{MatchedPath, Request, State},
    http::{HeaderValue, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use holdfast_protocol::{ErrorCode, routes::PROXY_PATH};
use holdfast_telemetry::trace;
use tracing::{Instrument, field::Empty};

use super::App;
use crate::{dialects::xworkmate, failure::Failure};

/// The backstop for a server that vanishes in mid-query.
const ANSWER_TIMEOUT: Duration = Duration::from_mins(1);
/// For an upload, or a command in the foreground.
const WORK_TIMEOUT: Duration = Duration::from_hours(24);
/// A load balancer may send requests to a new gateway before its first check. They wait this long for the start.
const START_TIMEOUT: Duration = Duration::from_secs(5);

/// The span has the route and not the URL, which may hold a ticket.
pub async fn observe(State(gateway): App, request: Request, next: Next) -> Response {
    let matched = request.extensions().get::<MatchedPath>().cloned();
    let route = matched.as_ref().map_or("(no route)", MatchedPath::as_str);
    let span = tracing::info_span!(
        "request",
        otel.name = format!("{} {route}", request.method()),
        otel.kind = "server",
        http.response.status_code = Empty,
        session = Empty,
    );
    let sandboxes = &gateway.settings().sandboxes;
    let waits_for_sandbox =
        [PROXY_PATH, "/sandbox", "/tools/", "/sweeps"].iter().any(|part| route.contains(part));
    // That app gives up on a task at the first error, so its dialect has its own words for an outage.
    let is_answered =
        gateway.backends.is_serving_within(START_TIMEOUT).await || xworkmate::PATHS.contains(&route);
    let parent = request.headers().get(trace::TRACEPARENT).and_then(|value| value.to_str().ok());
    let span = trace::child_of(parent, span);

    let mut response = if is_answered {
        let limit = if ["/commands", "/files", "/workspace/"].iter().any(|part| route.contains(part)) {
            WORK_TIMEOUT
        } else if waits_for_sandbox {
            ANSWER_TIMEOUT + sandboxes.wake_timeout + sandboxes.answer_timeout
        } else {
            ANSWER_TIMEOUT
        };
        let answer = tokio::time::timeout(limit, next.run(request).instrument(span.clone())).await;
        answer.unwrap_or_else(|_| {
            Failure::new(ErrorCode::Unavailable, "no answer in time; try again").into_response()
        })
    } else {
        Failure::new(ErrorCode::Unavailable, "this gateway is waiting for its servers; see /readyz")
            .into_response()
    };
    span.record("http.response.status_code", i64::from(response.status().as_u16()));
    if let Some(&code) = response.extensions().get::<ErrorCode>() {
        gateway.metrics.refusal(code);
    }
    response.headers_mut().entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    response
}
