//! An app's first frame, and whether it is let in.

use std::{collections::HashMap, sync::Arc, time::Duration};

use axum::{
    extract::{Path, Request, State},
    http::HeaderMap,
    response::Response,
};
use chrono::Utc;
use futures_util::StreamExt;
use holdfast_apps::AppCommand;
use holdfast_protocol::{LinkId, Name, app::PackageName, json::parse_lossy};
use holdfast_store::AppKey;
use holdfast_telemetry::trace;
use serde::Deserialize;
use serde_json::json;
use sha2::{Digest, Sha256};
use tokio_tungstenite::tungstenite::Message;

use super::{app::AppLink, rejection::Rejection};
use crate::{
    Gateway,
    failure::{Failure, Result},
    link::{
        OpenLink,
        websocket::{self, Socket},
    },
};

const FIRST_FRAME_TIMEOUT: Duration = Duration::from_secs(10);

/// SDK 2 says everything here. SDK 3 says some of it in the upgrade's headers.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct FirstFrame {
    r#type: String,
    session_id: Option<String>,
    package_name: Option<String>,
    api_key: Option<String>,
}

pub async fn open(
    State(gateway): State<Arc<Gateway>>,
    Path(path): Path<HashMap<String, String>>,
    request: Request,
) -> Result<Response> {
    // Nobody knows yet whose it is. All such sockets are one tenant's, so they cannot crowd out those that have a token.
    let stranger = holdfast_shares::owner("", &LinkId::generate().to_string());
    let place = gateway.take_place(stranger)?;
    let generation = path.get("generation").and_then(|text| text.parse().ok()).unwrap_or_default();
    let headers = request.headers().clone();
    websocket::upgrade(gateway, stranger, request, async move |gateway, mut socket| {
        let first = tokio::time::timeout(FIRST_FRAME_TIMEOUT, first_frame(&mut socket)).await;
        drop(place);
        let first = first.ok().flatten().unwrap_or_default();
        let is_reconnect = first.r#type == "reconnect";
        match identify(&gateway, first, &headers).await {
            Ok((key, user)) => connect(gateway, socket, key, user, generation, is_reconnect).await,
            Err(rejection) => websocket::reject(&gateway, socket, rejection.close(is_reconnect)).await,
        }
    })
}

async fn first_frame(socket: &mut Socket) -> Option<FirstFrame> {
    loop {
        match socket.next().await?.ok()? {
            Message::Ping(_) | Message::Pong(_) => {}
            message => return parse_lossy(message.into_data()).ok(),
        }
    }
}

async fn identify(
    gateway: &Gateway,
    first: FirstFrame,
    headers: &HeaderMap,
) -> std::result::Result<(AppKey, Name), Rejection> {
    if !matches!(first.r#type.as_str(), "tpa_connection_init" | "reconnect") {
        return Err(Rejection::Malformed);
    }
    let or_header = |field: Option<String>, name: &str| {
        field.or_else(|| String::from_utf8(headers.get(name)?.as_bytes().into()).ok()).unwrap_or_default()
    };
    let store = &gateway.backends.store;
    let package: PackageName =
        or_header(first.package_name, "x-package-name").parse().map_err(|_| Rejection::WrongKey)?;
    let key_hash = Sha256::digest(or_header(first.api_key, "x-api-key"));
    let registration = store.registration_get(&package).await?;
    if registration.is_none_or(|row| {
        aws_lc_rs::constant_time::verify_slices_are_equal(&row.key_hash, &key_hash).is_err()
    }) {
        return Err(Rejection::WrongKey);
    }

    let instance = or_header(first.session_id, "x-session-id");
    if instance.contains(char::is_control) {
        return Err(Rejection::NoSession);
    }
    if let Some((session, user)) = store.app_find(&package, &instance).await? {
        return Ok((AppKey { session, package }, user));
    }
    let user = instance.strip_suffix(&format!("-{package}")).and_then(|user| user.parse().ok());
    match gateway.device_session(&Name::default_tenant(), &user.ok_or(Rejection::NoSession)?).await? {
        Some(_) => Err(Rejection::NotStarted),
        None => Err(Rejection::NoSession),
    }
}

/// The link opens before the app's record names it, so that its close is reported whatever happens next.
async fn connect(
    gateway: Arc<Gateway>,
    socket: Socket,
    key: AppKey,
    user: Name,
    generation: u32,
    is_reconnect: bool,
) {
    let admission = match gateway.admit_app(key.session, user).await {
        Ok(admission) => admission,
        Err(failure) => {
            return websocket::reject(&gateway, socket, Rejection::from(failure).close(is_reconnect)).await;
        }
    };
    let (opening, id, session) = (admission.opening.clone(), admission.opening.id, key.session);
    let open = OpenLink::new(gateway.clone(), admission);
    let command = AppCommand::Connect { opening: opening.into(), term: gateway.term(), generation };
    let rejection = match gateway.apps.submit(key.clone(), command).await {
        Ok(Some(outcome)) if outcome.row.state.describe().link == Some(id) => {
            let span = tracing::info_span!(parent: None, "app connected", %session, package = %key.package);
            let _entered = trace::child_of(outcome.row.traceparent.as_deref(), span).entered();
            let r#type = if is_reconnect { "reconnect_ack" } else { "tpa_connection_ack" };
            let ack = json!({ "type": r#type, "sessionId": outcome.row.instance, "settings": [], "timestamp": Utc::now() });
            open.link.push_first(ack.to_string());
            return websocket::attach(open, socket, Some(Box::new(AppLink::new(gateway, outcome.row))), None);
        }
        Ok(_) => Rejection::NotStarted,
        Err(error) => Failure::from(error).into(),
    };
    open.refuse();
    websocket::reject(&gateway, socket, rejection.close(is_reconnect)).await;
}
