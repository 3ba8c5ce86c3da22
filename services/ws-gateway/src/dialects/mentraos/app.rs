//! An app's link, once it is let in. It follows the log to learn when it is no longer the app's.

use std::sync::Arc;

use chrono::Utc;
use futures_util::future::BoxFuture;
use holdfast_bus::{Traffic, TrafficKind};
use holdfast_machines::{app::Input, disconnect::Cause};
use holdfast_protocol::{
    Data,
    app::{App, AppFrame, AppMessage, AppReason, AppStatus, subscribes_to},
    frame::ServerFrame,
    json::replace_lone_surrogates,
    to_json,
};
use holdfast_service::reconcile::until_it_works;
use holdfast_store::{AppKey, AppRow};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio_tungstenite::tungstenite::Message;

use super::{
    AUDIO, DEVICE_STATE, app_in, event_in,
    rejection::{POLICY_VIOLATION, Rejection},
};
use crate::{
    Gateway,
    hub::{Link, Outgoing},
    link::{Close, Dialect},
};

/// After this code the SDK goes by the close frame's text. After 1000 it also runs `onStop`.
const BY_REASON: u16 = 4000;

pub struct AppLink {
    gateway: Arc<Gateway>,
    key: AppKey,
    instance: String,
    state: Mutex<State>,
}

struct State {
    /// The newest that this link has seen.
    app: App,
    /// As the app last sent them, which is ahead of the log.
    subscriptions: Vec<String>,
}

#[derive(Deserialize)]
struct Frame {
    r#type: String,
    subscriptions: Option<Vec<Subscription>>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Subscription {
    Name(String),
    WithOptions { stream: String },
}

impl AppLink {
    pub fn new(gateway: Arc<Gateway>, row: AppRow) -> Self {
        let app = row.state.describe();
        let state = Mutex::new(State { subscriptions: app.subscriptions.clone(), app });
        Self { gateway, key: row.key(), instance: row.instance, state }
    }

    /// The SDK says these things once, so they wait out an outage.
    async fn store(&self, link: &Link, input: Input) {
        let put = || self.gateway.apps.put(self.key.clone(), input.clone());
        link.while_storing(until_it_works("an app's link", put)).await;
    }

    async fn subscribe(&self, link: &Link, wanted: Vec<Subscription>) {
        let streams = Vec::from_iter(
            wanted
                .into_iter()
                .map(|(Subscription::Name(stream) | Subscription::WithOptions { stream })| stream),
        );
        let is_odd =
            |stream: &String| stream.len() > App::MAX_STREAM_BYTES || stream.contains(char::is_control);
        if streams.len() > App::MAX_SUBSCRIPTIONS || streams.iter().any(is_odd) {
            let limits = format!(
                "At most {} subscriptions, of {} bytes each",
                App::MAX_SUBSCRIPTIONS,
                App::MAX_STREAM_BYTES
            );
            return link.push_text(
                json!({ "type": "tpa_connection_error", "code": "MALFORMED_MESSAGE", "message": limits }),
            );
        }
        if std::mem::replace(&mut self.state.lock().subscriptions, streams.clone()) != streams {
            self.store(link, Input::Subscribed { link: link.opening.id, streams }).await;
        }
    }

    async fn display(&self, link: &Link, text: &str) {
        let Some(data) = serde_json::from_str(text).ok().and_then(|raw| Data::check(raw).ok()) else {
            return;
        };
        if self.state.lock().app.status == AppStatus::Running {
            let frame = ServerFrame::App(AppFrame { package_name: self.key.package.clone(), data });
            let traffic = Traffic { kind: TrafficKind::FromApp, payload: to_json(&frame).into() };
            self.gateway.relay(self.key.session, traffic, Some(link.opening.id), None).await;
        }
    }

    fn note(&self, link: &Link, app: App) {
        let mut state = self.state.lock();
        if app.package_name != self.key.package
            || app.revision <= state.app.revision
            || state.app.link != Some(link.opening.id)
        {
            return;
        }
        match (app.link, app.status) {
            (Some(current), _) if current == link.opening.id => {}
            // heartbeat took this gateway for dead. The app need only reconnect.
            (_, AppStatus::GracePeriod) => link.close(Cause::Draining),
            (_, AppStatus::Running) => link.close(Cause::Replaced),
            _ => link.close(Cause::Stopped),
        }
        state.app = app;
    }

    fn pass_on(&self, AppMessage { stream, data }: AppMessage, subscriptions: &[String]) -> Option<String> {
        #[derive(Serialize)]
        #[serde(tag = "type", rename_all = "snake_case", rename_all_fields = "camelCase")]
        enum ToApp<'a> {
            DataStream {
                session_id: &'a str,
                stream_type: &'a str,
                data: Data,
                timestamp: holdfast_protocol::Timestamp,
            },
            CustomMessage {
                action: &'a str,
                payload: Data,
            },
            DeviceStateUpdate {
                state: Data,
            },
        }
        let Some(stream) = stream else {
            return Some(to_json(&ToApp::CustomMessage { action: "message", payload: data }));
        };
        if stream == DEVICE_STATE {
            return Some(to_json(&ToApp::DeviceStateUpdate { state: data }));
        }
        let wanted = subscribes_to(subscriptions, &stream)
            || (stream == "location_update" && subscribes_to(subscriptions, "location_stream"));
        let session_id = &self.instance;
        wanted.then(|| {
            to_json(&ToApp::DataStream { session_id, stream_type: &stream, data, timestamp: Utc::now() })
        })
    }
}

impl Dialect for AppLink {
    /// Whatever session or package a frame names, it counts for this link's.
    fn receive<'a>(&'a self, link: &'a Link, text: &'a str) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let text = &*replace_lone_surrogates(text);
            let Ok(frame) = serde_json::from_str::<Frame>(text) else {
                return Rejection::Malformed
                    .close(false)
                    .last_frame
                    .into_iter()
                    .for_each(|error| link.push_text(error));
            };
            match frame.r#type.as_str() {
                "subscription_update" => self.subscribe(link, frame.subscriptions.unwrap_or_default()).await,
                "display_event" => self.display(link, text).await,
                "ownership_release" => self.store(link, Input::Released(link.opening.id)).await,
                "ping" => link.push_text(json!({ "type": "pong" })),
                _ => {}
            }
        })
    }

    fn translate(&self, link: &Link, item: Outgoing) -> Option<Message> {
        match item {
            Outgoing::Event(entry) => self.note(link, app_in(&event_in(&entry)?)?),
            // The news of a stop may be among what was lost. A reconnect asks afresh.
            Outgoing::Frame(frame) if matches!(*frame, ServerFrame::Reset(_)) => link.close(Cause::Draining),
            Outgoing::Live(Traffic { kind, payload }) => {
                let state = self.state.lock();
                let State { app, subscriptions } = &*state;
                return match kind {
                    _ if (app.status, app.link) != (AppStatus::Running, Some(link.opening.id)) => None,
                    TrafficKind::Binary if subscribes_to(subscriptions, AUDIO) && !payload.is_empty() => {
                        Some(Message::Binary(payload))
                    }
                    TrafficKind::ToApps => {
                        self.pass_on(serde_json::from_slice(&payload).ok()?, subscriptions).map(Message::text)
                    }
                    TrafficKind::Binary | TrafficKind::FromApp => None,
                };
            }
            _ => {}
        }
        None
    }

    fn close_for(&self, cause: Cause) -> Close {
        let app = &self.state.lock().app;
        let (code, reason) = match (cause, app.reason) {
            (Cause::SessionEnded, _) | (Cause::Stopped, AppReason::UserAway | AppReason::SessionEnded) => {
                (BY_REASON, "User session ended")
            }
            // `onStop` has run if the webhook got through, and must not run twice.
            (Cause::Stopped, AppReason::Stopped | AppReason::Unregistered) => (
                if app.detail.is_none() { BY_REASON } else { holdfast_protocol::close_code::NORMAL },
                "App stopped",
            ),
            (Cause::Stopped | Cause::Replaced, _)
                if app.status != AppStatus::Running || cause == Cause::Replaced =>
            {
                (POLICY_VIOLATION, "This instance is no longer in use")
            }
            _ => return cause.into(),
        };
        // SDK 3 reconnects after every close, unless it has had this.
        Close { last_frame: Some(json!({ "type": "app_stopped" }).to_string()), code, reason }
    }
}
