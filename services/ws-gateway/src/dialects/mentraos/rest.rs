//! The phone's HTTP calls.

use std::sync::Arc;

use axum::{
    Json, Router,
    body::Body,
    extract::{FromRequestParts, Path, State},
    http::{StatusCode, request::Parts},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use holdfast_protocol::{Data, ErrorCode, Refusal, app::AppStatus};
use holdfast_store::{AppKey, SessionRow};
use serde_json::{Value, json};

use super::{
    DEVICE_STATE, in_lower_case,
    phone::{is_running, stream_to_apps},
};
use crate::{
    Gateway,
    failure::Failure,
    request::{bearer, read_text},
    sessions::no_such_app,
};

type App = State<Arc<Gateway>>;
type Answer = Result<Json<Value>, RestError>;

pub fn routes() -> Router<Arc<Gateway>> {
    let relay = |stream| post(move |gateway, session, body| relay(gateway, session, body, stream));
    let verbs =
        Router::new().route("/apps/{package}/start", post(start)).route("/apps/{package}/stop", post(stop));
    Router::new()
        .route("/api/apps", get(list))
        .route("/api/client/apps", get(list))
        .route("/api/client/device/state", relay(DEVICE_STATE))
        .route("/api/client/notifications", relay("phone_notification"))
        .route("/api/client/notifications/dismissed", relay("phone_notification_dismissed"))
        .nest("/api", verbs.clone())
        .merge(verbs)
}

enum RestError {
    NoSession,
    Other(Refusal),
}

impl<E: Into<Failure>> From<E> for RestError {
    fn from(error: E) -> Self {
        Self::Other(error.into().0)
    }
}

impl IntoResponse for RestError {
    fn into_response(self) -> Response {
        let (status, body) = match self {
            // The phone then opens its socket again, and retries.
            Self::NoSession | Self::Other(Refusal { code: ErrorCode::SessionEnded, .. }) => (
                503,
                json!({ "success": false, "error": "NO_ACTIVE_SESSION", "message": "Open /glasses-ws first" }),
            ),
            Self::Other(Refusal { code: ErrorCode::NotFound, .. }) => {
                (404, json!({ "success": false, "message": "App not found" }))
            }
            Self::Other(Refusal { code, message }) => {
                (code.http_status(), json!({ "success": false, "message": message }))
            }
        };
        (StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR), Json(body))
            .into_response()
    }
}

/// The caller's own session. There is none until their phone has connected once.
struct UserSession(Option<SessionRow>);

impl FromRequestParts<Arc<Gateway>> for UserSession {
    type Rejection = RestError;

    async fn from_request_parts(parts: &mut Parts, gateway: &Arc<Gateway>) -> Result<Self, RestError> {
        let caller = in_lower_case(bearer(gateway, &parts.headers)?)?;
        Ok(Self(gateway.device_session(&caller.tenant, &caller.user).await?))
    }
}

impl UserSession {
    fn app(self, package: &str) -> Result<(SessionRow, AppKey), RestError> {
        let session = self.0.ok_or(RestError::NoSession)?;
        let key = AppKey { session: session.id, package: package.parse().map_err(|_| no_such_app())? };
        Ok((session, key))
    }
}

fn success(data: Value) -> Answer {
    Ok(Json(json!({ "success": true, "data": data })))
}

async fn start(State(gateway): App, session: UserSession, Path(package): Path<String>) -> Answer {
    let (session, key) = session.app(&package)?;
    let app = gateway.start_app(&session, &key.package).await?;
    let app = gateway.app_settled(&key, app).await?;
    success(json!({ "status": "started", "packageName": package, "isRunning": is_running(&app) }))
}

async fn stop(State(gateway): App, session: UserSession, Path(package): Path<String>) -> Answer {
    let (_, key) = session.app(&package)?;
    let app = gateway.app_settled(&key, gateway.stop_app(&key).await?).await?;
    success(json!({ "status": "stopped", "packageName": package, "isRunning": is_running(&app) }))
}

/// There is no store, so every registered app counts as installed.
async fn list(State(gateway): App, UserSession(session): UserSession) -> Answer {
    let store = &gateway.backends.store;
    let rows = match session {
        Some(session) => store.app_list(session.id).await?,
        None => Vec::new(),
    };
    let entries = store.registration_list().await?.into_iter().map(|registration| {
        let row = rows.iter().find(|row| *row.state.package_name() == registration.package_name);
        let app = row.map(|row| row.state.describe());
        let running = app.as_ref().is_some_and(is_running);
        json!({
            "packageName": registration.package_name, "name": registration.name,
            "running": running, "is_running": running,
            "reconnecting": app.as_ref().is_some_and(|app| app.reconnecting),
            "healthy": app.is_none_or(|app| app.status != AppStatus::Resurrecting),
            "type": "background", "webviewUrl": "", "logoUrl": "", "permissions": [], "hardwareRequirements": [],
        })
    });
    success(entries.collect())
}

async fn relay(State(gateway): App, UserSession(session): UserSession, body: Body, stream: &str) -> Answer {
    let text = read_text(&gateway, body).await?;
    let data = Data::check(serde_json::from_str(&text).map_err(Refusal::from)?)?;
    stream_to_apps(&gateway, session.ok_or(RestError::NoSession)?.id, stream.to_owned(), data).await;
    success(Value::Null)
}
