//! The services' side of a sandbox's guest: calls to it, and what follows from its answers.
//!
//! Every call has a connection of its own, since none would survive the sandbox's sleep. The guest is not trusted,
//! so every answer is bounded.

mod attachment;
pub mod commands;
mod environment;
mod files;

use std::{sync::LazyLock, time::Duration};

pub use holdfast_guest_wire as wire;
use holdfast_http::{parse_json, read_body, root_cause};
use holdfast_machines::sandbox::{EdgeToken, Endpoint, Endpoints};
use holdfast_settings::Settings;
use holdfast_store::SandboxRow;
use reqwest::{Client, Method, RequestBuilder, Response, StatusCode, Upgraded, header};
use serde::de::DeserializeOwned;

pub use self::{
    attachment::{Attachment, Output},
    environment::Environment,
    files::Changes,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// For a call that has nothing to wait for.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_ANSWER_BYTES: usize = 8 << 20;

static DIRECT: LazyLock<Option<Client>> =
    LazyLock::new(|| holdfast_http::plaintext().connect_timeout(CONNECT_TIMEOUT).build().ok());

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The outcome is unknown.
    #[error("the sandbox's guest gave no answer: {0}")]
    NoAnswer(String),
    #[error("{}", .0.message)]
    Refused(wire::Refusal),
}

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub fn is(&self, kind: wire::RefusalKind) -> bool {
        matches!(self, Self::Refused(refusal) if refusal.kind == kind)
    }
}

impl From<reqwest::Error> for Error {
    /// Not the URL, which says where the sandbox is.
    fn from(error: reqwest::Error) -> Self {
        Self::NoAnswer(root_cause(error))
    }
}

fn no_answer(cause: impl ToString) -> Error {
    Error::NoAnswer(cause.to_string())
}

#[derive(Clone)]
pub struct Guest {
    http: Client,
    base: String,
    key: String,
    pass: Option<EdgeToken>,
}

impl Guest {
    /// `None` unless the sandbox is running, and has one.
    pub fn of(settings: &Settings, row: &SandboxRow) -> Option<Self> {
        Self::at(settings, &row.state.running()?.endpoints, &row.guest_key)
    }

    pub fn at(settings: &Settings, endpoints: &Endpoints, key: &str) -> Option<Self> {
        let (http, base, pass) = match endpoints.get(wire::PORT_NAME)? {
            Endpoint::Direct(address) | Endpoint::Relayed { relay: address } => {
                (DIRECT.as_ref()?, format!("http://{address}"), None)
            }
            Endpoint::Edge(edge) => (
                settings.sandboxes.tls.client().ok()?,
                format!("https://{}", edge.address),
                edge.pass.clone(),
            ),
        };
        Some(Self { http: http.clone(), base, key: key.into(), pass })
    }

    pub async fn status(&self, question: &wire::Question) -> Result<wire::Status> {
        let wait = Duration::from_secs(question.wait_after.map_or(0, |_| wire::LONGEST_WAIT_SECONDS));
        let status: wire::Status =
            json(self.request(Method::POST, "status").json(question).timeout(wait + ANSWER_TIMEOUT)).await?;
        // It goes into rows and cursors.
        let is_plain = status.boot.len() == 32 && status.boot.bytes().all(|byte| byte.is_ascii_hexdigit());
        if is_plain { Ok(status) } else { Err(no_answer("its status is malformed")) }
    }

    /// Waits until the set-up is over.
    pub async fn set_up(&self, setup: &wire::Setup) -> Result<Option<wire::Failure>> {
        /// Three commands for the repository, `setup` and `on_start`.
        const MOST_STEPS: u32 = 5;

        let limit = Duration::from_millis(setup.timeout_ms) * MOST_STEPS + ANSWER_TIMEOUT;
        json(self.request(Method::POST, "setup").json(setup).timeout(limit)).await
    }

    pub async fn start(&self, id: &str, start: &wire::Start) -> Result<()> {
        send(self.request(Method::PUT, &format!("commands/{id}")).json(start).timeout(ANSWER_TIMEOUT))
            .await
            .map(drop)
    }

    pub async fn signal(&self, id: &str, number: i32) -> Result<()> {
        let request =
            self.request(Method::POST, &format!("commands/{id}/signal")).json(&wire::Signal { number });
        send(request.timeout(ANSWER_TIMEOUT)).await.map(drop)
    }

    pub async fn agent(&self, call: &wire::agent::Call) -> Result<Option<wire::agent::Journal>> {
        json(self.request(Method::POST, "agent").json(call).timeout(ANSWER_TIMEOUT)).await
    }

    /// A connection to a port inside: a number, or the variable that has one.
    pub async fn tunnel(&self, port: &str) -> Result<Upgraded> {
        upgrade(self.request(Method::GET, &format!("ports/{port}"))).await
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let request = self
            .http
            .request(method, format!("{}/{path}", self.base))
            .header(header::AUTHORIZATION, &self.key);
        match &self.pass {
            Some(EdgeToken { header, token }) => request.header(header, token),
            None => request,
        }
    }
}

async fn send(request: RequestBuilder) -> Result<Response> {
    let response = request.send().await?;
    match response.status() {
        StatusCode::UNPROCESSABLE_ENTITY => {
            let refusal =
                tokio::time::timeout(ANSWER_TIMEOUT, read_json(response)).await.map_err(no_answer)?;
            Err(Error::Refused(refusal?))
        }
        StatusCode::SWITCHING_PROTOCOLS | StatusCode::RANGE_NOT_SATISFIABLE => Ok(response),
        status if status.is_success() => Ok(response),
        status => Err(no_answer(format!("the status was {status}"))),
    }
}

async fn json<T: DeserializeOwned>(request: RequestBuilder) -> Result<T> {
    read_json(send(request).await?).await
}

async fn read_json<T: DeserializeOwned>(response: Response) -> Result<T> {
    read_body(response, MAX_ANSWER_BYTES).await.and_then(|body| parse_json(&body)).map_err(no_answer)
}

async fn upgrade(request: RequestBuilder) -> Result<Upgraded> {
    let request = request.header(header::CONNECTION, "upgrade").header(header::UPGRADE, wire::UPGRADE);
    let upgraded = async { Ok(send(request).await?.upgrade().await?) };
    tokio::time::timeout(ANSWER_TIMEOUT, upgraded).await.map_err(no_answer)?
}
