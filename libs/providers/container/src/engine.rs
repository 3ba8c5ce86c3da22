//! HTTP to the engine, and what its failures mean.

use std::path::{Path, PathBuf};
use std::time::Duration;

use holdfast_sandbox::{Error, http::plain_client};
use reqwest::{Body, Client, Method, RequestBuilder, Response, StatusCode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::sync::OnceCell;

/// The oldest version that current Docker accepts. Podman accepts any.
const DOCKER_API: &str = "http://engine/v1.44";
const LIBPOD_API: &str = "http://engine/v4.0.0/libpod";

const PORT_IN_USE: &str = "address already in use";
/// What engines say, under status 500, about trouble that passes.
const PASSING: [&str; 7] = [
    PORT_IN_USE,
    "port is already allocated",
    "database is locked",
    "no space left on device",
    "cannot allocate memory",
    "resource temporarily unavailable",
    "too many open files",
];

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("no answer from the container engine: {0}")]
    Unreachable(String),
    #[error("the container engine said: {}", abridge(message))]
    Refused { status: StatusCode, message: String },
    #[error("the container engine's answer is not understood: {0}")]
    Garbled(String),
}

impl Fault {
    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Refused { status: StatusCode::NOT_FOUND, .. })
    }

    pub fn mentions(&self, phrases: &[&str]) -> bool {
        matches!(self, Self::Refused { message, .. } if phrases.iter().any(|phrase| message.contains(phrase)))
    }
}

/// Never `NotFound`, which is final: a 404 may be about a network, an image or a rival's draft.
impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        let message = fault.to_string();
        match &fault {
            Fault::Unreachable(_) => Self::Unavailable(message),
            Fault::Refused { status, .. }
                if matches!(status.as_u16(), 502..=504) || fault.mentions(&PASSING) =>
            {
                Self::Unavailable(message)
            }
            Fault::Refused { status: StatusCode::BAD_REQUEST, .. } => Self::Invalid(message),
            Fault::Refused { .. } | Fault::Garbled(_) => Self::Failed(message),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Engine {
    http: Client,
    socket: PathBuf,
    is_podman: OnceCell<bool>,
}

impl Engine {
    pub fn new(socket: &Path) -> holdfast_sandbox::Result<Self> {
        let http = plain_client()
            .unix_socket(socket)
            // Podman redirects a path that it has tidied, which would change what a call is about.
            .redirect(reqwest::redirect::Policy::none())
            // Connecting is cheap, and a kept connection may have been closed by an engine that restarted.
            .pool_max_idle_per_host(0)
            .build()
            .map_err(|error| Error::Failed(format!("making the engine's client: {error}")))?;
        Ok(Self { http, socket: socket.into(), is_podman: OnceCell::new() })
    }

    /// A request to the Docker API, which both engines serve.
    pub fn docker(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, format!("{DOCKER_API}/{path}"))
    }

    /// A request to Podman's own API.
    pub fn libpod(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, format!("{LIBPOD_API}/{path}"))
    }

    pub async fn is_podman(&self) -> Result<bool, Fault> {
        let ask = || async {
            let pong = self.send(self.docker(Method::GET, "_ping")).await?;
            Ok(pong.headers().contains_key("libpod-api-version"))
        };
        self.is_podman.get_or_try_init(ask).await.copied()
    }

    pub async fn send(&self, request: RequestBuilder) -> Result<Response, Fault> {
        #[derive(Deserialize)]
        struct Refusal {
            message: String,
        }

        let response = request.send().await.map_err(|error| self.unreachable(error))?;
        let status = response.status();
        if status.is_success() || status == StatusCode::NOT_MODIFIED {
            return Ok(response);
        }
        let message =
            response.json::<Refusal>().await.map_or_else(|_| status.to_string(), |body| body.message);
        Err(Fault::Refused { status, message })
    }

    /// Reads the whole answer, since some calls are still at work when its head arrives.
    pub async fn read(&self, request: RequestBuilder) -> Result<Vec<u8>, Fault> {
        Ok(self.send(request).await?.bytes().await.map_err(|error| self.unreachable(error))?.into())
    }

    pub async fn call(&self, request: RequestBuilder) -> Result<(), Fault> {
        self.read(request).await.map(drop)
    }

    pub async fn json<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, Fault> {
        // The parser's own message could quote a secret.
        holdfast_protocol::json::parse_lossy(self.read(request).await?)
            .map_err(|error| Fault::Garbled(format!("unexpected JSON at column {}", error.column())))
    }

    /// Streams the answer to `download` into the body of `upload`, and returns the answer to that.
    pub async fn pipe(&self, download: RequestBuilder, upload: RequestBuilder) -> Result<Vec<u8>, Fault> {
        self.upload(upload, Body::wrap_stream(self.send(download).await?.bytes_stream())).await
    }

    pub async fn upload(&self, upload: RequestBuilder, tar: Body) -> Result<Vec<u8>, Fault> {
        self.read(upload.header("content-type", "application/x-tar").body(tar)).await
    }

    fn unreachable(&self, error: reqwest::Error) -> Fault {
        let cause = anyhow::Error::new(error.without_url());
        Fault::Unreachable(format!("{}: {}", self.socket.display(), cause.root_cause()))
    }
}

/// Podman can put kilobytes of its own structures between what it was doing and what went wrong.
fn abridge(message: &str) -> String {
    const KEPT_AT_EACH_END: usize = 250;
    let head = message.floor_char_boundary(KEPT_AT_EACH_END);
    let tail = message.ceil_char_boundary(message.len().saturating_sub(KEPT_AT_EACH_END));
    if head < tail { format!("{} … {}", &message[..head], &message[tail..]) } else { message.into() }
}

pub fn if_found<T>(result: Result<T, Fault>) -> Result<Option<T>, Fault> {
    match result {
        Err(fault) if fault.is_not_found() => Ok(None),
        other => other.map(Some),
    }
}

/// Repeats a step that the engine refuses while a rival is changing the same thing.
pub async fn despite_rivals<T, Step>(step: impl FnMut() -> Step) -> Result<T, Fault>
where
    Step: Future<Output = Result<T, Fault>>,
{
    persist(step, |fault| matches!(fault, Fault::Refused { .. })).await
}

/// Repeats a step that binds a sandbox's ports. After a failed restore Podman holds them until its
/// garbage collector next runs, which asking again brings about.
pub async fn despite_leaked_ports<Step>(step: impl FnMut() -> Step) -> Result<(), Fault>
where
    Step: Future<Output = Result<(), Fault>>,
{
    persist(step, |fault| fault.mentions(&[PORT_IN_USE])).await
}

async fn persist<T, Step>(mut step: impl FnMut() -> Step, may_pass: fn(&Fault) -> bool) -> Result<T, Fault>
where
    Step: Future<Output = Result<T, Fault>>,
{
    for millis in [25, 50, 100, 200, 400, 400, 400, 400] {
        match step().await {
            Err(fault) if may_pass(&fault) => tokio::time::sleep(Duration::from_millis(millis)).await,
            outcome => return outcome,
        }
    }
    step().await
}
