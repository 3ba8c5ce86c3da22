//! The HTTP API. The router is built from `holdfast_protocol::routes`, so it cannot differ from the
//! OpenAPI document.

mod apps;
mod event_source;
mod events;
mod extract;
mod idempotency;
mod links;
mod lobbies;
mod overview;
mod registry;
mod sandboxes;
mod sessions;
mod slow_calls;
mod tasks;
mod throttle;
mod tokens;
mod unknown_input;

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    extract::{MatchedPath, Request, State},
    http::{HeaderValue, header},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{MethodFilter, MethodRouter, any, on},
};
use holdfast_machines::sandbox;
use holdfast_protocol::{
    ErrorCode,
    routes::{BASE_PATH, Method, Operation, PROXY_PATH},
};
use holdfast_service::health;
use holdfast_telemetry::trace;
use tower_http::cors::{AllowHeaders, AllowMethods, AllowOrigin, CorsLayer};
use tracing::{Instrument, field::Empty};

pub use self::{
    extract::{Access, bearer, no_such, parse_id, read_text, session_ended},
    throttle::Throttle,
};
use crate::{
    Gateway, console,
    dialects::{mentraos, xworkmate},
    failure::Failure,
    proxy,
};

/// The backstop for a server that vanishes in mid-query.
const ANSWER_TIMEOUT: Duration = Duration::from_mins(1);
/// A load balancer may send requests to a new gateway before its first check. They wait this long for the start.
const START_TIMEOUT: Duration = Duration::from_secs(5);

type App = State<Arc<Gateway>>;

pub fn router(gateway: &Arc<Gateway>) -> Router {
    let mut router = Router::new();
    for &operation in Operation::ALL {
        let route = operation.route();
        let accepted = unknown_input::Accepted::by(route, gateway);
        let strict = middleware::from_fn_with_state(accepted, unknown_input::refuse);
        router = router.route(&format!("{BASE_PATH}{}", route.path), handler(operation).route_layer(strict));
    }
    router
        .method_not_allowed_fallback(async || {
            Failure::new(ErrorCode::MethodNotAllowed, "this route takes another method")
        })
        .fallback(async || {
            Failure::new(ErrorCode::NotFound, format!("no such route; the API is under {BASE_PATH}"))
        })
        .merge(mentraos::routes())
        .layer(middleware::from_fn_with_state(gateway.clone(), slow_calls::end_with_token))
        .merge(xworkmate::routes())
        .layer(cors(&gateway.settings().gateway.allowed_origins))
        .route(&format!("{PROXY_PATH}/{{*target}}"), any(proxy::handle))
        .layer(middleware::from_fn_with_state(gateway.clone(), observe))
        .layer(middleware::from_fn_with_state(gateway.clone(), event_source::keep_trying))
        .with_state(gateway.clone())
        .merge(console::routes())
        .merge(health::routes(gateway.backends.clone()))
}

fn handler(operation: Operation) -> MethodRouter<Arc<Gateway>> {
    let method = match operation.route().method {
        Method::Get => MethodFilter::GET,
        Method::Post => MethodFilter::POST,
        Method::Put => MethodFilter::PUT,
        Method::Delete => MethodFilter::DELETE,
    };
    let ask = |request| on(method, move |app, access| sandboxes::ask(app, access, request));
    match operation {
        Operation::CreateToken => on(method, tokens::create),
        Operation::GetIdentity => on(method, tokens::identify),
        Operation::Revoke => on(method, tokens::revoke),
        Operation::GetOverview => on(method, overview::get),
        Operation::CreateTicket => on(method, tokens::create_ticket),
        Operation::CreateSession => on(method, sessions::create),
        Operation::ListSessions => on(method, sessions::list),
        Operation::GetSession => on(method, sessions::get),
        Operation::DeleteSession => on(method, sessions::delete),
        Operation::Publish => on(method, events::publish),
        Operation::ReadHistory => on(method, events::history),
        Operation::OpenEventStream => on(method, links::open_event_stream),
        Operation::OpenWebSocket => on(method, links::open_websocket),
        Operation::ListLinks => on(method, links::list),
        Operation::StopLink => on(method, links::stop),
        Operation::PauseSandbox => ask(sandbox::Request::Pause),
        Operation::ResumeSandbox => ask(sandbox::Request::Resume),
        Operation::SnapshotSandbox => ask(sandbox::Request::Snapshot),
        Operation::RestartSandbox => ask(sandbox::Request::Restart),
        Operation::DeleteSandbox => ask(sandbox::Request::Delete),
        Operation::CreateProxyTicket => on(method, sandboxes::create_proxy_ticket),
        Operation::Heartbeat => on(method, sandboxes::heartbeat),
        Operation::PutHold => on(method, sandboxes::put_hold),
        Operation::DeleteHold => on(method, sandboxes::delete_hold),
        Operation::CallTool => on(method, sandboxes::call_tool),
        Operation::CreateTask => on(method, tasks::create),
        Operation::ListTasks => on(method, tasks::list),
        Operation::GetTask => on(method, tasks::get),
        Operation::CancelTask => on(method, tasks::cancel),
        Operation::ListArtifacts => on(method, tasks::list_artifacts),
        Operation::GetArtifact => on(method, tasks::get_artifact),
        Operation::RegisterApp => on(method, registry::register),
        Operation::ListRegistrations => on(method, registry::list),
        Operation::RotateAppKey => on(method, registry::rotate_key),
        Operation::RemoveApp => on(method, registry::remove),
        Operation::ListApps => on(method, apps::list),
        Operation::StartApp => on(method, apps::start),
        Operation::StopApp => on(method, apps::stop),
        Operation::MessageApp => on(method, apps::message),
        Operation::GetKeepalive => on(method, lobbies::get_keepalive),
        Operation::JoinViewer => on(method, lobbies::join_viewer),
        Operation::ReconcileKeepalives => on(method, lobbies::reconcile),
        Operation::ListLobbies => on(method, lobbies::list),
        Operation::SummariseLobbies => on(method, lobbies::summarise),
        Operation::Sweep => on(method, sandboxes::sweep),
    }
}

/// There are no cookies, so a page can do only what its own token allows.
fn cors(origins: &[String]) -> CorsLayer {
    let allowed = if origins.iter().any(|origin| origin == "*") {
        AllowOrigin::any()
    } else {
        AllowOrigin::list(origins.iter().filter_map(|origin| origin.parse().ok()))
    };
    CorsLayer::new()
        .allow_origin(allowed)
        .allow_methods(AllowMethods::mirror_request())
        .allow_headers(AllowHeaders::mirror_request())
}

/// Gives each request its span. The span has the route and not the URL, which may hold a ticket.
async fn observe(State(gateway): App, request: Request, next: Next) -> Response {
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
        let limit = ANSWER_TIMEOUT
            + if waits_for_sandbox {
                sandboxes.wake_timeout + sandboxes.answer_timeout
            } else {
                Duration::ZERO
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
