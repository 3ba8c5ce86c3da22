//! What MentraOS phones and apps expect of their cloud.
//!
//! A user has one session, whose device is the phone. It never ends: its apps go dormant while the
//! phone is away, and so are there to be started again when it returns.

mod app;
mod handshake;
mod phone;
mod rejection;
mod rest;

use std::sync::Arc;

use axum::{Router, routing::get};
use holdfast_protocol::{
    app::App,
    frame::{EventFrame, ServerFrame},
};

use crate::{Gateway, auth::Caller, failure::Result, hub::Entry};

/// The stream of the phone's microphone.
const AUDIO: &str = "audio_chunk";
/// The stream that goes to every app, whatever it subscribes to.
const DEVICE_STATE: &str = "device_state_update";

pub fn routes() -> Router<Arc<Gateway>> {
    Router::new()
        .route("/app-ws", get(handshake::open))
        .route("/starts/{generation}/app-ws", get(handshake::open))
        .route("/glasses-ws", get(phone::open))
        .merge(rest::routes())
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
