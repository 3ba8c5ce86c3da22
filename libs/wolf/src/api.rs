//! Wolf's API, on its unix socket.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use holdfast_http as http;
use holdfast_machines::{
    lobby::{ListedLobby, ListedSession, View},
    task::text::clean,
};
use holdfast_protocol::{
    Name, Timestamp,
    lobby::{Pin, WolfSession},
    wolf::{Fault, FaultCode},
};
use holdfast_settings as settings;
use reqwest::{Client, RequestBuilder, StatusCode};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};

use crate::{Events, Existing, MAX_BODY_BYTES, Recipe, buffer_caps};

const BASE: &str = "http://wolf/api/v1";
const PAIRING_POLL: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub struct Wolf {
    http: Client,
    socket: PathBuf,
    timeout: Duration,
}

/// What Helix's Wolf says of itself.
#[derive(Debug, Deserialize)]
pub struct Report {
    overall_status: String,
    #[serde(rename = "process_uptime_seconds")]
    pub uptime: Option<u64>,
}

impl Report {
    pub fn fault(&self) -> Option<Fault> {
        match self.overall_status.as_str() {
            "critical" => {
                Some(Fault::new(FaultCode::PipelinesBlocked, "Wolf reports that it cannot start streams"))
            }
            "degraded" => Some(Fault::new(FaultCode::ThreadsStuck, "Wolf reports stuck threads")),
            _ => None,
        }
    }
}

#[derive(Deserialize)]
struct Reply {
    success: bool,
    #[serde(default)]
    error: String,
}

#[derive(Deserialize)]
struct Lobbies<T> {
    lobbies: Vec<T>,
}

#[derive(Deserialize)]
struct Apps {
    apps: Vec<App>,
}

#[derive(Deserialize)]
struct App {
    id: String,
    title: String,
    h264_gst_pipeline: Option<String>,
}

impl Wolf {
    pub fn new(socket: &Path, timeout: Duration) -> Result<Self, settings::Error> {
        // Wolf takes one request on each connection.
        let http = http::unix(socket).http1_title_case_headers().build();
        let http = http.map_err(|error| settings::Error::new("wolf.hosts", error))?;
        Ok(Self { http, socket: socket.into(), timeout })
    }

    /// The cheapest call that shows life.
    pub async fn lobbies(&self) -> Result<Vec<ListedLobby>, Fault> {
        #[derive(Deserialize)]
        struct Lobby {
            id: Name,
            name: String,
            connected_sessions: Vec<WolfSession>,
        }
        let Lobbies::<Lobby> { lobbies } = self.get("lobbies").await?;
        let listed = |it: Lobby| ListedLobby { id: it.id, name: it.name, members: it.connected_sessions };
        Ok(lobbies.into_iter().map(listed).collect())
    }

    pub async fn sessions(&self) -> Result<Vec<ListedSession>, Fault> {
        #[derive(Deserialize)]
        struct Sessions {
            sessions: Vec<Session>,
        }
        #[derive(Deserialize)]
        struct Session {
            client_id: Option<WolfSession>,
            client_unique_id: Option<String>,
            app_id: Option<String>,
            video_width: u32,
            video_height: u32,
            video_refresh_rate: u32,
        }
        let Sessions { sessions } = self.get("sessions").await?;
        let listed = |it: Session| {
            let video = [it.video_width, it.video_height, it.video_refresh_rate];
            Some(ListedSession { id: it.client_id?, client: it.client_unique_id, app: it.app_id, video })
        };
        Ok(sessions.into_iter().filter_map(listed).collect())
    }

    pub async fn view(&self) -> Result<View, Fault> {
        let (lobbies, sessions) = tokio::try_join!(self.lobbies(), self.sessions())?;
        Ok(View { lobbies, sessions })
    }

    pub async fn existing(&self, id: &Name) -> Result<Existing, Fault> {
        let Lobbies::<Existing> { lobbies } = self.get("lobbies").await?;
        let found = lobbies.into_iter().find(|lobby| lobby.id == *id);
        found.ok_or_else(|| Fault::new(FaultCode::LobbyNotFound, format!("Wolf has no lobby {id}")))
    }

    /// The number by which moonlight-web knows the app.
    pub async fn app(&self, title: &str) -> Result<u32, Fault> {
        let Apps { apps } = self.get("apps").await?;
        let id = apps.iter().find(|app| app.title == title).and_then(|app| app.id.parse().ok());
        id.ok_or_else(|| {
            let titles = Vec::from_iter(apps.iter().map(|app| &app.title));
            Fault::new(FaultCode::AppNotFound, format!("lobbies.app is {title:?}, and Wolf has {titles:?}"))
        })
    }

    /// Not safe to repeat: after a failure the lobby may exist all the same.
    pub async fn create(&self, recipe: &Recipe, timeout: Duration) -> Result<Name, Fault> {
        #[derive(Deserialize)]
        struct Created {
            lobby_id: Name,
        }
        let mut body = recipe.request();
        if recipe.takes_hosts_buffer_caps {
            let Apps { apps } = self.get("apps").await?;
            let pipeline = apps.into_iter().find_map(|app| app.h264_gst_pipeline).unwrap_or_default();
            body["video_settings"]["video_producer_buffer_caps"] =
                buffer_caps::for_pipeline(&pipeline)?.into();
        }
        let request = self.http.post(url("lobbies/create")).json(&body).timeout(timeout);
        match self.call::<Created>(request).await {
            Err(fault) if fault.code == FaultCode::WolfTimeout => {
                Err(Fault::new(FaultCode::CreateTimedOut, format!("Wolf gave no answer within {timeout:?}")))
            }
            outcome => outcome.map(|created| created.lobby_id),
        }
    }

    pub async fn join(&self, lobby: &Name, session: WolfSession, pin: Option<&Pin>) -> Result<(), Fault> {
        let body = json!({ "lobby_id": lobby, "moonlight_session_id": session, "pin": pin.map(Pin::digits) });
        self.post("lobbies/join", body).await
    }

    /// Succeeds if it is already gone.
    pub async fn stop_lobby(&self, lobby: &Name, pin: Option<&Pin>) -> Result<(), Fault> {
        match self.post("lobbies/stop", json!({ "lobby_id": lobby, "pin": pin.map(Pin::digits) })).await {
            Err(fault) if fault.code == FaultCode::LobbyNotFound => Ok(()),
            outcome => outcome,
        }
    }

    /// Succeeds if it is already gone.
    pub async fn stop_session(&self, session: WolfSession) -> Result<(), Fault> {
        match self.post("sessions/stop", json!({ "session_id": session })).await {
            Err(fault) if fault.message.contains("Invalid session_id") => Ok(()),
            outcome => outcome,
        }
    }

    /// Wolf keeps each client that has paired on disk, under the id of its session.
    pub async fn unpair(&self, client: WolfSession) -> Result<(), Fault> {
        self.post("unpair/client", json!({ "client_id": client })).await
    }

    /// The secrets of the clients that wait for their PIN to be entered.
    async fn pairings(&self) -> Result<Vec<String>, Fault> {
        #[derive(Deserialize)]
        struct Pending {
            requests: Vec<Request>,
        }
        #[derive(Deserialize)]
        struct Request {
            pair_secret: String,
        }
        let Pending { requests } = self.get("pair/pending").await?;
        Ok(requests.into_iter().map(|request| request.pair_secret).collect())
    }

    async fn pair(&self, secret: &str, pin: &str) -> Result<(), Fault> {
        self.post("pair/client", json!({ "pair_secret": secret, "pin": pin })).await
    }

    /// Runs `work`, and meanwhile enters `pin` for each client that asks to pair. Those that were
    /// waiting already are someone else's.
    pub async fn while_pairing<T>(
        &self,
        pin: Option<&str>,
        work: impl Future<Output = Result<T, Fault>>,
    ) -> Result<T, Fault> {
        let Some(pin) = pin else { return work.await };
        let mut seen = self.pairings().await?;
        let enter_pins = async {
            loop {
                tokio::time::sleep(PAIRING_POLL).await;
                for secret in self.pairings().await.unwrap_or_default() {
                    if !seen.contains(&secret) && self.pair(&secret, pin).await.is_ok() {
                        seen.push(secret);
                    }
                }
            }
        };
        tokio::select! {
            outcome = work => outcome,
            never = enter_pins => never,
        }
    }

    /// `None` if this is not Helix's Wolf. Each call makes Wolf fork, so ask seldom.
    pub async fn report(&self) -> Result<Option<Report>, Fault> {
        match self.exchange(self.http.get(url("system/health")).timeout(self.timeout)).await? {
            (StatusCode::NOT_FOUND, _) => Ok(None),
            (status, body) => self.decode(status, &body).map(Some),
        }
    }

    /// Returns once Wolf has answered, from when no event is missed.
    pub async fn events(&self) -> Result<Events, Fault> {
        let sent = tokio::time::timeout(self.timeout, self.http.get(url("events")).send()).await;
        let response =
            sent.map_err(|_| self.fault(http::Error::Timeout))?.map_err(|error| self.fault(error))?;
        match response.status() {
            StatusCode::OK => Ok(Events::new(response)),
            status => {
                Err(Fault::new(FaultCode::WolfRefused, format!("Wolf's event stream answered {status}")))
            }
        }
    }

    pub async fn socket_made_at(&self) -> Option<Timestamp> {
        Some(tokio::fs::metadata(&self.socket).await.ok()?.modified().ok()?.into())
    }

    async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Fault> {
        self.call(self.http.get(url(path)).timeout(self.timeout)).await
    }

    async fn post(&self, path: &str, body: Value) -> Result<(), Fault> {
        self.call::<Reply>(self.http.post(url(path)).json(&body).timeout(self.timeout)).await.map(drop)
    }

    async fn call<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, Fault> {
        let (status, body) = self.exchange(request).await?;
        self.decode(status, &body)
    }

    async fn exchange(&self, request: RequestBuilder) -> Result<(StatusCode, Vec<u8>), Fault> {
        let response = request.send().await.map_err(|error| self.fault(error))?;
        Ok((
            response.status(),
            http::read_body(response, MAX_BODY_BYTES).await.map_err(|error| self.fault(error))?,
        ))
    }

    fn decode<T: DeserializeOwned>(&self, status: StatusCode, body: &[u8]) -> Result<T, Fault> {
        match http::parse_json::<Reply>(body) {
            Ok(Reply { success: false, error }) => Err(refusal(&error)),
            _ if status != StatusCode::OK => Err(refusal(&format!("status {}", status.as_u16()))),
            reply => reply.and_then(|_| http::parse_json(body)).map_err(|error| self.fault(error)),
        }
    }

    fn fault(&self, error: impl Into<http::Error>) -> Fault {
        let socket = self.socket.display();
        match error.into() {
            http::Error::Timeout => Fault::new(FaultCode::WolfTimeout, "Wolf did not answer in time"),
            http::Error::PermissionDenied(_) => {
                Fault::new(FaultCode::WolfForbidden, format!("this user may not open {socket}"))
            }
            http::Error::Unreachable(why) => {
                Fault::new(FaultCode::WolfUnreachable, format!("{socket}: {why}"))
            }
            why @ (http::Error::Interrupted(_) | http::Error::Malformed(_) | http::Error::TooLong { .. }) => {
                Fault::new(FaultCode::WolfGarbled, format!("Wolf's reply is unusable: {why}"))
            }
        }
    }
}

fn url(path: &str) -> String {
    format!("{BASE}/{path}")
}

/// Wolf says every no with a 500, so only the text tells them apart.
fn refusal(error: &str) -> Fault {
    let code = match error {
        "Invalid PIN" => FaultCode::WrongPin,
        "Invalid lobby ID" => FaultCode::LobbyNotFound,
        "Lobby setup timed out" => FaultCode::CreateTimedOut,
        _ => FaultCode::WolfRefused,
    };
    // A complaint about a request may quote it, and its JSON holds the PIN and the runner's environment.
    let unquoted = error.split(['{', '[']).next().unwrap_or_default();
    Fault::new(code, format!("Wolf said: {}", clean(unquoted, [])))
}
