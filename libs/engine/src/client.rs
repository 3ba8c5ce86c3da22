use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use holdfast_http::{parse_json, read_body};
use reqwest::{Body, Method, RequestBuilder, Response, StatusCode};
use serde::{Deserialize, de::DeserializeOwned};
use tokio::sync::OnceCell;

use crate::{Error, Result};

/// The oldest version that current Docker accepts. Podman accepts any.
const DOCKER_API: &str = "v1.44";
const LIBPOD_API: &str = "v4.0.0/libpod";
/// Only Podman sends it.
pub(crate) const PODMAN_VERSION_HEADER: &str = "libpod-api-version";

#[derive(Clone, Debug)]
pub struct Client {
    http: reqwest::Client,
    socket: PathBuf,
    timeout: Option<Duration>,
    max_answer_bytes: usize,
    is_podman: OnceCell<bool>,
}

impl Client {
    /// Does not contact the engine, which may come up later. The caller bounds the time of each call.
    pub fn new(socket: &Path) -> reqwest::Result<Self> {
        Ok(Self {
            // It must not follow redirects: Podman sends one for a path that it has tidied, which would
            // change what a call is about.
            http: holdfast_http::unix(socket).build()?,
            socket: socket.into(),
            timeout: None,
            max_answer_bytes: usize::MAX,
            is_podman: OnceCell::new(),
        })
    }

    /// Bounds each request that sets no timeout of its own, and each answer that is read whole.
    pub fn with_limits(self, timeout: Duration, max_answer_bytes: usize) -> Self {
        Self { timeout: Some(timeout), max_answer_bytes, ..self }
    }

    pub fn socket(&self) -> &Path {
        &self.socket
    }

    /// A request to the Docker API, which both engines serve.
    pub fn docker(&self, method: Method, path: &str) -> RequestBuilder {
        self.unversioned(method, &format!("{DOCKER_API}/{path}"))
    }

    /// A request to Podman's own API.
    pub fn libpod(&self, method: Method, path: &str) -> RequestBuilder {
        self.unversioned(method, &format!("{LIBPOD_API}/{path}"))
    }

    /// A request to the newest Docker API that the engine has, for calls that are the same in all.
    pub fn unversioned(&self, method: Method, path: &str) -> RequestBuilder {
        let request = self.http.request(method, format!("http://engine/{path}"));
        match self.timeout {
            Some(timeout) => request.timeout(timeout),
            None => request,
        }
    }

    pub async fn is_podman(&self) -> Result<bool> {
        let ask = || async {
            let pong = self.send(self.docker(Method::GET, "_ping")).await?;
            Ok(pong.headers().contains_key(PODMAN_VERSION_HEADER))
        };
        self.is_podman.get_or_try_init(ask).await.copied()
    }

    /// Only for Podman, whose Docker API does not tell.
    pub async fn is_rootless(&self) -> Result<bool> {
        #[derive(Deserialize)]
        struct Info {
            host: Host,
        }
        #[derive(Deserialize)]
        struct Host {
            security: Security,
        }
        #[derive(Deserialize)]
        struct Security {
            rootless: bool,
        }

        Ok(self.json::<Info>(self.libpod(Method::GET, "info")).await?.host.security.rootless)
    }

    /// Leaves the body to be read. "Already so" (304) counts as success.
    pub async fn send(&self, request: RequestBuilder) -> Result<Response> {
        #[derive(Deserialize)]
        struct Refusal {
            message: String,
        }

        let response = request.send().await.map_err(|error| self.no_answer(error))?;
        let status = response.status();
        if status.is_success() || status == StatusCode::NOT_MODIFIED {
            return Ok(response);
        }
        let refusal = read_body(response, self.max_answer_bytes).await.and_then(|body| parse_json(&body));
        let message = refusal.map_or_else(|_| status.to_string(), |Refusal { message }| message);
        Err(Error::Refused { status, message })
    }

    pub async fn read(&self, request: RequestBuilder) -> Result<Vec<u8>> {
        let response = self.send(request).await?;
        read_body(response, self.max_answer_bytes).await.map_err(|error| self.no_answer(error))
    }

    /// Waits for the whole answer, since some calls are still at work when its head arrives.
    pub async fn call(&self, request: RequestBuilder) -> Result<()> {
        self.read(request).await.map(drop)
    }

    pub async fn json<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T> {
        parse_json(&self.read(request).await?).map_err(|error| Error::Malformed(error.to_string()))
    }

    pub async fn upload(&self, upload: RequestBuilder, tar: Body) -> Result<Vec<u8>> {
        self.read(upload.header("content-type", "application/x-tar").body(tar)).await
    }

    /// Streams the answer to `download` into the body of `upload`, and returns the answer to that.
    pub async fn pipe(&self, download: RequestBuilder, upload: RequestBuilder) -> Result<Vec<u8>> {
        self.upload(upload, Body::wrap_stream(self.send(download).await?.bytes_stream())).await
    }

    pub(crate) fn no_answer(&self, cause: impl Into<holdfast_http::Error>) -> Error {
        Error::NoAnswer { socket: self.socket.clone(), cause: cause.into() }
    }
}
