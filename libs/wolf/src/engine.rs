//! The Docker or Podman that runs Wolf and its runners.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use holdfast_machines::wolf_health::Container;
use holdfast_protocol::{
    Name, Timestamp,
    wolf::{Fault, FaultCode},
};
use holdfast_settings as settings;
use reqwest::{Client, Method, RequestBuilder, Response, StatusCode};
use serde::{Deserialize, de::DeserializeOwned};

use crate::{
    http::{self, Trouble},
    log::LogEnd,
};

/// With no version, each engine speaks its own newest, and these few calls are the same in all.
const BASE: &str = "http://engine/containers";
const PING: &str = "http://engine/_ping";
/// Spares the engine from reading a long log from its start.
const MAX_LOG_LINES: &str = "5000";

#[derive(Clone)]
pub struct Engine {
    http: Client,
    socket: PathBuf,
    timeout: Duration,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Inspected {
    state: State,
    config: Config,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct State {
    status: String,
    exit_code: i64,
    started_at: Timestamp,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Config {
    env: Option<Vec<String>>,
}

impl Engine {
    pub fn new(socket: &Path, timeout: Duration) -> Result<Self, settings::Error> {
        let http = http::unix_client(socket).map_err(|error| settings::Error::new("wolf.hosts", error))?;
        Ok(Self { http, socket: socket.into(), timeout })
    }

    pub async fn state(&self, container: &str) -> Result<Container, Fault> {
        let Inspected { state, .. } =
            self.get(&format!("{container}/json")).await?.ok_or_else(|| missing(container))?;
        Ok(match state.status.as_str() {
            "running" => Container::Running { since: state.started_at },
            "exited" | "stopped" | "dead" => Container::Exited { code: state.exit_code },
            _ => Container::Between,
        })
    }

    /// Of a great deal, only the end.
    pub async fn log_since(&self, container: &str, since: Timestamp) -> Result<String, Fault> {
        let since = format!("{}.{:09}", since.timestamp(), since.timestamp_subsec_nanos());
        let tail = if self.garbles_tails().await? { "all" } else { MAX_LOG_LINES };
        let query = [("stdout", "1"), ("stderr", "1"), ("tail", tail), ("since", &since)];
        let request = self.request(Method::GET, &format!("{container}/logs")).query(&query);
        let mut response = self.open(request).await?.ok_or_else(|| missing(container))?;
        let mut log = LogEnd::default();
        while let Some(chunk) = response.chunk().await.map_err(|error| self.fault(error.into()))? {
            log.push(&chunk);
        }
        Ok(log.into_text())
    }

    /// Asked for a tail, Podman 4 joins a line that was written in pieces to the line before it, in reverse
    /// order and under that line's time, so that `since` drops it (Podman's issue 19545).
    async fn garbles_tails(&self) -> Result<bool, Fault> {
        let pong = self.open(self.http.get(PING).timeout(self.timeout)).await?;
        let major =
            || pong?.headers().get("libpod-api-version")?.to_str().ok()?.split('.').next()?.parse().ok();
        Ok(major().is_some_and(|major: u32| major < 5))
    }

    /// Also starts one that has ended. One that runs gets `grace` to stop, and is then killed.
    pub async fn restart(&self, container: &str, grace: Duration, limit: Duration) -> Result<(), Fault> {
        let request =
            self.request(Method::POST, &format!("{container}/restart")).query(&[("t", grace.as_secs())]);
        self.send(request.timeout(limit)).await?.map(drop).ok_or_else(|| missing(container))
    }

    /// The ids of the containers that Wolf made as the runners of these lobbies, each with its lobby.
    pub async fn runners_of(&self, lobbies: &[Name]) -> Result<Vec<(String, Name)>, Fault> {
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct Listed {
            id: String,
            names: Vec<String>,
        }
        let mut runners = Vec::new();
        for Listed { id, names } in self.get::<Vec<_>>("json?all=1").await?.unwrap_or_default() {
            let is_named_for = |lobby: &&Name| names.iter().any(|name| name.ends_with(&format!("_{lobby}")));
            let Some(lobby) = lobbies.iter().find(is_named_for) else { continue };
            let env = self.get::<Inspected>(&format!("{id}/json")).await?.and_then(|it| it.config.env);
            if env.is_some_and(|env| env.contains(&format!("WOLF_SESSION_ID={lobby}"))) {
                runners.push((id, lobby.clone()));
            }
        }
        Ok(runners)
    }

    /// Gives it `grace` to save its work. Succeeds if it is already gone.
    pub async fn remove(&self, id: &str, grace: Duration) -> Result<(), Fault> {
        let stop = self.request(Method::POST, &format!("{id}/stop")).query(&[("t", grace.as_secs())]);
        // If that fails, the removal kills it.
        let _ = self.send(stop.timeout(grace + self.timeout)).await;
        self.send(self.request(Method::DELETE, &format!("{id}?force=1"))).await.map(drop)
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, format!("{BASE}/{path}")).timeout(self.timeout)
    }

    async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<Option<T>, Fault> {
        let body = self.send(self.request(Method::GET, path)).await?;
        body.map(|body| http::parse(&body).map_err(|trouble| self.fault(trouble))).transpose()
    }

    /// `None` for a 404.
    async fn send(&self, request: RequestBuilder) -> Result<Option<Vec<u8>>, Fault> {
        let Some(response) = self.open(request).await? else { return Ok(None) };
        self.read(response).await.map(Some)
    }

    /// `None` for a 404. The body of a success is left to read.
    async fn open(&self, request: RequestBuilder) -> Result<Option<Response>, Fault> {
        #[derive(Deserialize)]
        struct Refusal {
            message: String,
        }
        let response = request.send().await.map_err(|error| self.fault(error.into()))?;
        match response.status() {
            StatusCode::NOT_FOUND => Ok(None),
            status if status.is_success() || status == StatusCode::NOT_MODIFIED => Ok(Some(response)),
            status => {
                let body = self.read(response).await?;
                let said =
                    http::parse(&body).map_or_else(|_| status.to_string(), |Refusal { message }| message);
                Err(Fault::new(FaultCode::EngineFailed, format!("the container engine said: {said}")))
            }
        }
    }

    async fn read(&self, response: Response) -> Result<Vec<u8>, Fault> {
        http::read_body(response).await.map_err(|trouble| self.fault(trouble))
    }

    fn fault(&self, trouble: Trouble) -> Fault {
        let why = match trouble {
            Trouble::Timeout => "no answer in time".into(),
            Trouble::Forbidden => "this user may not open it".into(),
            Trouble::Unreachable(why) | Trouble::Garbled(why) => why,
        };
        Fault::new(FaultCode::EngineFailed, format!("{}: {why}", self.socket.display()))
    }
}

fn missing(container: &str) -> Fault {
    Fault::new(FaultCode::EngineFailed, format!("the engine has no container named {container}"))
}
