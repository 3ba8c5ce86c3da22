//! The Docker or Podman that runs Wolf and its runners.

use std::{path::Path, time::Duration};

use holdfast_engine::{self as engine, if_found};
use holdfast_machines::wolf_health::Container;
use holdfast_protocol::{
    Name, Timestamp,
    wolf::{Fault, FaultCode},
};
use holdfast_settings as settings;
use reqwest::{Method, RequestBuilder};
use serde::{Deserialize, de::DeserializeOwned};

use crate::MAX_BODY_BYTES;

#[derive(Clone)]
pub struct Engine {
    client: engine::Client,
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
        let client =
            engine::Client::new(socket).map_err(|error| settings::Error::new("wolf.hosts", error))?;
        Ok(Self { client: client.with_limits(timeout, MAX_BODY_BYTES), timeout })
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

    /// Of a long log, only the end.
    pub async fn log_since(&self, container: &str, since: Timestamp) -> Result<String, Fault> {
        self.found(self.client.log_since(container, since).await)?.ok_or_else(|| missing(container))
    }

    /// Also starts one that has ended. One that runs gets `grace` to stop, and is then killed.
    pub async fn restart(&self, container: &str, grace: Duration, limit: Duration) -> Result<(), Fault> {
        let request =
            self.request(Method::POST, &format!("{container}/restart")).query(&[("t", grace.as_secs())]);
        self.found(self.client.call(request.timeout(limit)).await)?.ok_or_else(|| missing(container))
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
        let _ = self.client.call(stop.timeout(grace + self.timeout)).await;
        self.found(self.client.call(self.request(Method::DELETE, &format!("{id}?force=1"))).await).map(drop)
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.client.unversioned(method, &format!("containers/{path}"))
    }

    async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<Option<T>, Fault> {
        self.found(self.client.json(self.request(Method::GET, path)).await)
    }

    /// `None` for a 404.
    fn found<T>(&self, answer: engine::Result<T>) -> Result<Option<T>, Fault> {
        if_found(answer).map_err(|error| Fault::new(FaultCode::EngineFailed, self.describe(error)))
    }

    fn describe(&self, error: engine::Error) -> String {
        let socket = self.client.socket().display();
        match error {
            engine::Error::NoAnswer { cause: holdfast_http::Error::PermissionDenied(_), .. } => {
                format!("{socket}: this user may not open it")
            }
            engine::Error::NoAnswer { cause, .. } => format!("{socket}: {cause}"),
            engine::Error::Malformed(why) => format!("{socket}: {why}"),
            engine::Error::Refused { message, .. } => format!("the container engine said: {message}"),
        }
    }
}

fn missing(container: &str) -> Fault {
    Fault::new(FaultCode::EngineFailed, format!("the engine has no container named {container}"))
}
