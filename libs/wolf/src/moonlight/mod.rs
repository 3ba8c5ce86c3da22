//! moonlight-web, which holds a Moonlight stream to Wolf for as long as a WebSocket to it is open.

mod stream;
mod wire;

use std::time::Duration;

use holdfast_http as http;
use holdfast_machines::{lobby::View, task::text::clean};
use holdfast_protocol::{
    lobby::WolfSession,
    wolf::{Fault, FaultCode},
};
use holdfast_settings::{self as settings, MoonlightKind, Quality, Secret};
use parking_lot::Mutex;
use reqwest::{Client, RequestBuilder, Response, StatusCode, header};
use serde_json::json;
use tokio_tungstenite::{
    connect_async_with_config,
    tungstenite::{self, client::IntoClientRequest, error::ProtocolError, protocol::WebSocketConfig},
};
use url::Url;

use self::stream::Socket;
pub use self::stream::{Ending, Stream};

const MAX_FRAME_BYTES: usize = 8 << 20;

pub struct Moonlight {
    name: String,
    config: settings::Moonlight,
    url: Url,
    http: Client,
    timeout: Duration,
    /// From upstream's login.
    token: Mutex<Option<String>>,
}

pub struct StreamRequest<'a> {
    /// Must be new each time. Helix's Wolf lists it.
    pub name: &'a str,
    pub host_id: u32,
    pub app: u32,
    pub quality: &'a Quality,
}

impl StreamRequest<'_> {
    /// This stream's session: by its name, or else as the only one like it that was not there `before`.
    pub fn find_in(&self, view: &View, before: Option<&View>) -> Option<WolfSession> {
        let only_new = || {
            let before = before?;
            let mut new = view.sessions.iter().filter(|session| {
                session.is_nameless_keepalive(self.app, self.quality.video())
                    && before.session(session.id).is_none()
            });
            new.next().filter(|_| new.next().is_none())
        };
        view.session_of(self.name).or_else(only_new).map(|session| session.id)
    }
}

impl Moonlight {
    pub fn new(name: &str, config: &settings::Moonlight, timeout: Duration) -> Result<Self, settings::Error> {
        let bad =
            |why: &dyn std::fmt::Display| settings::Error::new(format!("lobbies.moonlight.{name}.url"), why);
        let url = config.url.clone().ok_or_else(|| bad(&"not set"))?;
        // A kept connection would hide a restart.
        let client = if url.scheme() == "https" { http::unpooled() } else { http::plaintext() };
        let http = client.timeout(timeout).build().map_err(|error| bad(&error))?;
        Ok(Self { name: name.into(), config: config.clone(), url, http, timeout, token: Mutex::default() })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn is_upstream(&self) -> bool {
        self.config.kind == MoonlightKind::Upstream
    }

    /// Helix's counts its hosts from 0. For upstream's, the settings must name them.
    pub fn host_ids(&self) -> &[u32] {
        if self.config.host_ids.is_empty() { &[0] } else { &self.config.host_ids }
    }

    /// Whether it answers, and takes our credentials.
    pub async fn probe(&self) -> Result<(), Fault> {
        let token =
            if self.is_upstream() { self.token.lock().clone() } else { Some(self.credentials().into()) };
        let Some(token) = token else { return self.log_in().await.map(drop) };
        match self.send(self.http.get(self.endpoint("authenticate")).bearer_auth(token)).await {
            // A login need not outlive a restart.
            Err(fault) if self.is_upstream() && fault.code == FaultCode::BadCredentials => {
                self.log_in().await.map(drop)
            }
            // Upstream need not have this route, and any answer shows life.
            Err(fault) if self.is_upstream() && fault.code == FaultCode::MoonlightRefused => Ok(()),
            outcome => outcome.map(drop),
        }
    }

    /// Returns once moonlight-web has said all that it will about the start, which proves no stream.
    /// It may wait for as long as a pairing does, so the caller sets the limit.
    pub async fn open(&self, request: &StreamRequest<'_>) -> Result<Stream, Fault> {
        let socket = match self.connect().await {
            Err(fault) if self.is_upstream() && fault.code == FaultCode::BadCredentials => {
                self.log_in().await?;
                self.connect().await?
            }
            connected => connected?,
        };
        let opening = wire::opening(self.config.kind, self.credentials(), request);
        match Stream::start(socket, self.config.kind, opening).await {
            // Some builds refuse wrong credentials by hanging up, just as if they had crashed.
            Err(fault) if fault.code == FaultCode::StreamLost => {
                self.probe().await?;
                Err(self.fault(FaultCode::MoonlightRefused, "it hung up before the stream had started"))
            }
            started => started.map_err(|fault| self.fault(fault.code, &fault.message)),
        }
    }

    async fn connect(&self) -> Result<Socket, Fault> {
        let unusable =
            |why: &dyn std::fmt::Display| self.fault(FaultCode::MoonlightGarbled, &why.to_string());
        let address = self.endpoint("host/stream").as_str().replacen("http", "ws", 1);
        let mut request = address.into_client_request().map_err(|error| unusable(&error))?;
        if self.is_upstream() {
            let token = self.token.lock().clone();
            let token = match token {
                Some(token) => token,
                None => self.log_in().await?,
            };
            let value = format!("Bearer {token}").parse().map_err(|error| unusable(&error))?;
            request.headers_mut().insert(header::AUTHORIZATION, value);
        }
        let limits = WebSocketConfig::default()
            .read_buffer_size(16 << 10)
            .max_frame_size(Some(MAX_FRAME_BYTES))
            .max_message_size(Some(MAX_FRAME_BYTES));
        // Boxed, since it has room for a TLS session, and every caller's future would too.
        let connect = Box::pin(connect_async_with_config(request, Some(limits), true));
        match tokio::time::timeout(self.timeout, connect).await {
            Ok(Ok((socket, _))) => Ok(Box::new(socket)),
            Ok(Err(tungstenite::Error::Http(response))) => Err(self.refusal(response.status())),
            Ok(Err(tungstenite::Error::Io(error))) => {
                Err(self.no_answer(http::Error::Unreachable(error.to_string())))
            }
            Ok(Err(tungstenite::Error::Protocol(ProtocolError::HandshakeIncomplete))) => {
                Err(self.no_answer(http::Error::Unreachable("it hung up".into())))
            }
            Ok(Err(error)) => Err(unusable(&error)),
            Err(_) => Err(self.no_answer(http::Error::Timeout)),
        }
    }

    async fn log_in(&self) -> Result<String, Fault> {
        *self.token.lock() = None;
        let body = json!({ "name": self.config.user, "password": self.credentials() });
        let response = self.send(self.http.post(self.endpoint("login")).json(&body)).await?;
        let mut cookies = response.headers().get_all(header::SET_COOKIE).iter();
        let token =
            cookies.find_map(|cookie| cookie.to_str().ok()?.strip_prefix("mlSession=")?.split(';').next());
        let token =
            token.ok_or_else(|| self.fault(FaultCode::MoonlightGarbled, "its login set no cookie"))?;
        Ok(self.token.lock().insert(token.into()).clone())
    }

    async fn send(&self, request: RequestBuilder) -> Result<Response, Fault> {
        let response = request.send().await.map_err(|error| match error.is_builder() {
            true => self.fault(FaultCode::BadCredentials, "the credentials cannot be sent in a header"),
            false => self.no_answer(error.into()),
        })?;
        if response.status().is_success() { Ok(response) } else { Err(self.refusal(response.status())) }
    }

    fn credentials(&self) -> &str {
        self.config.credentials.as_ref().map_or("", Secret::expose)
    }

    /// The URL may have a path, behind a reverse proxy.
    fn endpoint(&self, path: &str) -> Url {
        let mut url = self.url.clone();
        url.set_path(&format!("{}/api/{path}", self.url.path().trim_end_matches('/')));
        url
    }

    fn refusal(&self, status: StatusCode) -> Fault {
        match status.as_u16() {
            401 | 403 => self.fault(FaultCode::BadCredentials, "it refused the credentials"),
            502..=504 => self.fault(FaultCode::MoonlightUnreachable, &format!("its proxy answered {status}")),
            _ => self
                .fault(FaultCode::MoonlightRefused, &format!("it answered {status}; check `url` and `kind`")),
        }
    }

    fn no_answer(&self, error: http::Error) -> Fault {
        match error {
            http::Error::Timeout => self.fault(FaultCode::MoonlightTimeout, "no answer in time"),
            http::Error::PermissionDenied(_) => {
                self.fault(FaultCode::MoonlightUnreachable, "permission denied")
            }
            http::Error::Unreachable(why) => self.fault(FaultCode::MoonlightUnreachable, &why),
            http::Error::Interrupted(_) | http::Error::Malformed(_) | http::Error::TooLong { .. } => {
                self.fault(FaultCode::MoonlightGarbled, &error.to_string())
            }
        }
    }

    pub fn fault(&self, code: FaultCode, why: &str) -> Fault {
        let why = clean(why, [self.credentials()]);
        Fault::new(code, format!("moonlight-web {}: {why}", self.name))
    }
}
