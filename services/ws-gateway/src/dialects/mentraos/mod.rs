//! What MentraOS phones and apps expect of their cloud.
//!
//! A user has one session, whose device is the phone. It never ends: its apps go dormant while the
//! phone is away, and so are there to be started again when it returns.

mod app;
mod handshake;
mod phone;
mod rest;

use std::sync::Arc;

use axum::{Router, routing::get};
use holdfast_protocol::{
    Name,
    app::{App, PackageName},
    frame::{EventFrame, ServerFrame},
};
use holdfast_store::SessionRow;

use crate::{Gateway, auth::Caller, failure::Result, hub::Entry};

const ALIAS: &str = "mentraos";

pub fn routes() -> Router<Arc<Gateway>> {
    Router::new()
        .route("/app-ws", get(handshake::open))
        .route("/starts/{generation}/app-ws", get(handshake::open))
        .route("/glasses-ws", get(phone::open))
        .merge(rest::routes())
}

/// What an app's server calls a session. Some apps read the user out of it, so a phone's has the
/// form that they know. That form has no room for a tenant, or for a user's second session.
pub async fn instance(gateway: &Gateway, session: &SessionRow, package: &PackageName) -> Result<String> {
    let phones = gateway.backends.store.session_get_by_alias((&session.tenant, &session.user), ALIAS).await?;
    if session.tenant == Name::default_tenant() && phones.is_some_and(|row| row.id == session.id) {
        Ok(format!("{}-{package}", session.user))
    } else {
        Ok(session.id.to_string())
    }
}

/// A user is an email address here, and has no case.
fn in_lower_case(caller: Caller) -> Result<Caller> {
    Ok(Caller { user: caller.user.as_str().to_lowercase().parse()?, ..caller })
}

fn event_in(entry: &Entry) -> Option<EventFrame> {
    match ServerFrame::parse(&entry.frame) {
        Ok(Some(ServerFrame::Event(event))) => Some(event),
        _ => None,
    }
}

fn app_in(event: &EventFrame) -> Option<App> {
    event.kind.starts_with(App::EVENT_PREFIX).then(|| event.data.parse().ok()).flatten()
}
