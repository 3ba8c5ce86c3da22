//! A phone's link. It keeps a copy of the session's apps, which the log keeps current.

use std::{collections::BTreeMap, sync::Arc};

use axum::{
    Json,
    extract::{Query, Request, State},
    http::StatusCode,
    response::{IntoResponse, Response},
};
use chrono::Utc;
use futures_util::future::BoxFuture;
use holdfast_bus::{Traffic, TrafficKind};
use holdfast_machines::disconnect::Cause;
use holdfast_protocol::{
    Data, LinkOpening, Peer, SessionId,
    app::{App, AppFrame, AppMessage, AppStatus, PackageName, subscribes_to},
    frame::{EventFrame, ServerFrame},
    json::replace_lone_surrogates,
};
use holdfast_store::{AppKey, SessionRow};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::Message;

use super::{AUDIO, app_in, event_in, in_lower_case};
use crate::{
    Gateway,
    failure::{Failure, Result},
    hub::{Link, Outgoing},
    link::{Dialect, websocket},
    request::bearer,
    sessions::to_apps,
};

struct Phone {
    gateway: Arc<Gateway>,
    session: SessionRow,
    state: Mutex<Known>,
}

struct Known {
    apps: BTreeMap<PackageName, App>,
    /// The app whose display is on the glasses.
    showing: Option<PackageName>,
}

#[derive(Deserialize)]
struct Frame {
    r#type: String,
    #[serde(rename = "packageName", default)]
    package_name: Value,
    #[serde(default)]
    gesture_name: Value,
}

pub async fn open(State(gateway): State<Arc<Gateway>>, request: Request) -> Response {
    admit(gateway, request).await.unwrap_or_else(|Failure(refusal)| {
        let status = StatusCode::from_u16(refusal.code.http_status()).unwrap_or(StatusCode::UNAUTHORIZED);
        (status, Json(error(&refusal.message))).into_response()
    })
}

async fn admit(gateway: Arc<Gateway>, request: Request) -> Result<Response> {
    let query = Query::<BTreeMap<String, String>>::try_from_uri(request.uri()).unwrap_or_default();
    let caller = in_lower_case(match query.get("token") {
        Some(token) => gateway.admit(gateway.keys.verify_token(token)?)?,
        None => bearer(&gateway, request.headers())?,
    })?;
    let (row, admission) = gateway.admit_device(&caller).await?;
    let apps = gateway
        .backends
        .store
        .app_list(row.id)
        .await?
        .into_iter()
        .map(|row| (row.key().package, row.state.describe()));
    let state = Mutex::new(Known { apps: apps.collect(), showing: None });

    websocket::accept(
        gateway.clone(),
        admission,
        request,
        Some(Box::new(Phone { gateway, session: row, state })),
    )
}

fn error(message: &str) -> Value {
    json!({ "type": "connection_error", "message": message, "timestamp": Utc::now() })
}

pub async fn stream_to_apps(gateway: &Gateway, session: SessionId, stream: String, data: Data) {
    gateway.relay(session, to_apps(&AppMessage { stream: Some(stream), data }), None, None).await;
}

/// Grace counts, so that a short drop does not make the app's tile or the microphone flicker.
pub fn is_running(app: &App) -> bool {
    matches!(app.status, AppStatus::Running | AppStatus::GracePeriod)
}

impl Known {
    fn packages(&self, wanted: impl Fn(&App) -> bool) -> Vec<&PackageName> {
        self.apps.values().filter(|app| wanted(app)).map(|app| &app.package_name).collect()
    }

    fn wants_audio(&self) -> bool {
        self.apps.values().any(|app| subscribes_to(&app.subscriptions, AUDIO))
    }

    fn microphone(&self) -> Value {
        let on = self.wants_audio();
        let required: &[&str] = if on { &["pcm"] } else { &[] };
        json!({ "type": "microphone_state_change", "isMicrophoneEnabled": on, "requiredData": required, "bypassVad": on })
    }
}

impl Phone {
    fn summary(&self, r#type: &str, known: &Known) -> Value {
        let running = known.apps.values().filter(|app| is_running(app));
        let subscriptions: BTreeMap<_, _> =
            running.map(|app| (&app.package_name, &app.subscriptions)).collect();
        let user_session = json!({
            "userId": self.session.user,
            "startTime": self.session.created_at,
            "activeAppSessions": known.packages(is_running),
            "loadingApps": known.packages(|app| matches!(app.status, AppStatus::Connecting | AppStatus::Resurrecting)),
            "reconnectingApps": known.packages(|app| app.reconnecting),
            "appSubscriptions": subscriptions,
            "requiresAudio": known.wants_audio(),
            "isTranscribing": false,
        });
        json!({ "type": r#type, "sessionId": self.session.user, "userSession": user_session, "timestamp": Utc::now() })
    }

    fn greet(&self, link: &Link) {
        let known = self.state.lock();
        link.push_text(self.summary("connection_ack", &known));
        if known.wants_audio() {
            link.push_text(known.microphone());
        }
    }

    fn note(&self, link: &Link, event: &EventFrame) -> Option<()> {
        if event.kind == "link.opened" {
            let other: LinkOpening = event.data.parse().ok()?;
            return (other.peer == Peer::Device && other.id > link.opening.id)
                .then(|| link.close(Cause::Replaced));
        }
        let (app, mut known) = (app_in(event)?, self.state.lock());
        let (package, before) = (app.package_name.clone(), known.apps.get(&app.package_name));
        if before.is_some_and(|before| before.revision >= app.revision) {
            return None;
        }
        let (was_running, wanted_audio) = (before.is_some_and(is_running), known.wants_audio());
        known.apps.insert(package.clone(), app.clone());

        link.push_text(self.summary("app_state_change", &known));
        if is_running(&app) && !was_running {
            link.push_text(json!({ "type": "app_started", "packageName": package }));
        } else if matches!(app.status, AppStatus::Disconnected | AppStatus::Dormant) {
            link.push_text(json!({ "type": "app_stopped", "packageName": package }));
        }
        if known.wants_audio() != wanted_audio {
            link.push_text(known.microphone());
        }
        if !is_running(&app) && known.showing.take_if(|showing| *showing == package).is_some() {
            let layout = json!({ "layoutType": "text_wall", "text": "" });
            link.push_text(
                json!({ "type": "display_event", "packageName": package, "view": "main", "layout": layout }),
            );
        }
        Some(())
    }

    /// It goes as it is, except that an app cannot sign with another's name.
    fn show(&self, link: &Link, AppFrame { package_name, data }: AppFrame) -> Option<()> {
        let mut display: serde_json::Map<String, Value> = data.parse_lossy().ok()?;
        display.insert("packageName".into(), package_name.as_str().into());
        if display.entry("view").or_insert("main".into()) == "main" {
            self.state.lock().showing = Some(package_name);
        }
        link.push_text(Value::from(display));
        Some(())
    }

    async fn handle(&self, link: &Link, text: &str) -> Result<()> {
        let frame: Frame = holdfast_protocol::frame::parse_object(text)?;
        let (gateway, session) = (&*self.gateway, self.session.id);
        let key = || {
            frame.package_name.as_str().unwrap_or_default().parse().map(|package| AppKey { session, package })
        };
        match frame.r#type.as_str() {
            "ping" => link.push_text(json!({ "type": "pong" })),
            "pong" => {}
            // It has the user's token in it, and so is never relayed.
            "connection_init" => self.greet(link),
            "start_app" => drop(gateway.start_app(&self.session, &key()?.package).await?),
            "stop_app" => drop(gateway.stop_app(&key()?).await?),
            stream => {
                let data =
                    Data::check(serde_json::from_str(text).map_err(holdfast_protocol::Refusal::from)?)?;
                if let ("touch_event", Some(gesture)) = (stream, frame.gesture_name.as_str()) {
                    stream_to_apps(gateway, session, format!("{stream}:{gesture}"), data.clone()).await;
                }
                stream_to_apps(gateway, session, stream.to_owned(), data).await;
            }
        }
        Ok(())
    }
}

impl Dialect for Phone {
    fn receive<'a>(&'a self, link: &'a Link, text: &'a str) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            if let Err(Failure(refusal)) = self.handle(link, &replace_lone_surrogates(text)).await {
                link.push_text(error(&refusal.message));
            }
        })
    }

    /// Everything is pushed, so that the clearing of a display cannot overtake the one that follows it.
    fn translate(&self, link: &Link, item: Outgoing) -> Option<Message> {
        match item {
            Outgoing::Event(entry) => self.note(link, &event_in(&entry)?)?,
            Outgoing::Frame(frame) => match *frame {
                ServerFrame::Hello(_) => self.greet(link),
                // The copy may be wrong now. A phone reconnects after any close.
                ServerFrame::Reset(_) => link.close(Cause::Draining),
                _ => {}
            },
            Outgoing::Live(Traffic { kind: TrafficKind::FromApp, payload }) => {
                self.show(link, serde_json::from_slice(&payload).ok()?)?;
            }
            _ => {}
        }
        None
    }
}
