//! Requests that are bounded in time and size, and what their failures mean.

use std::time::Duration;

use bytes::Bytes;
use holdfast_agent::Error;
use holdfast_protocol::json::parse_lossy;
use reqwest::{
    Client, Method, RequestBuilder, Response, StatusCode, Url,
    header::{HeaderMap, HeaderName, HeaderValue},
};
use serde::{Deserialize, de::DeserializeOwned};
use tokio::time::{Instant, sleep, timeout};

use crate::version;

/// For a JSON body or one event. Either can hold an image that a tool has read.
pub const MAX_JSON_BYTES: usize = 32 << 20;
/// Four missed heartbeats and half of a fifth.
pub const SILENCE: Duration = Duration::from_secs(45);
const READY_TIMEOUT: Duration = Duration::from_secs(20);
/// A server that is starting can accept a request and never answer it.
const PROBE_TIMEOUT: Duration = Duration::from_millis(500);
const PROBE_PAUSE: Duration = Duration::from_millis(20);
/// A cloud is further away, and counts requests.
const CLOUD_PROBE_TIMEOUT: Duration = Duration::from_secs(5);
const CLOUD_PROBE_PAUSE: Duration = Duration::from_millis(200);
const USER: &str = "opencode";

#[derive(Clone)]
pub struct Server {
    client: Client,
    root: Url,
    headers: HeaderMap,
    password: Option<String>,
}

pub struct Request(RequestBuilder);

impl Server {
    pub fn new(address: &str, password: Option<&str>) -> Result<Self, Error> {
        let root = root("http", address)?;
        let client = holdfast_http::plaintext().build().map_err(transport)?;
        Ok(Self { client, root, headers: HeaderMap::new(), password: password.map(Into::into) })
    }

    pub fn in_cloud(
        client: Client,
        address: &str,
        pass: Option<(&str, &str)>,
        password: Option<&str>,
    ) -> Result<Self, Error> {
        let mut headers = HeaderMap::new();
        if let Some((name, token)) = pass {
            let (Ok(name), Ok(mut token)) = (HeaderName::try_from(name), HeaderValue::try_from(token)) else {
                return Err(Error::Unusable("the token for its port does not fit in a header".into()));
            };
            token.set_sensitive(true);
            headers.insert(name, token);
        }
        Ok(Self { client, root: root("https", address)?, headers, password: password.map(Into::into) })
    }

    pub async fn ready(&self) -> Result<&Self, Error> {
        #[derive(Deserialize)]
        struct Health {
            healthy: bool,
            #[serde(default)]
            version: String,
        }
        let began = Instant::now();
        let (limit, pause) = if is_in_cloud(&self.root) {
            (CLOUD_PROBE_TIMEOUT, CLOUD_PROBE_PAUSE)
        } else {
            (PROBE_TIMEOUT, PROBE_PAUSE)
        };
        loop {
            // Later probes wait longer, or a server that is only slow would never be heard.
            let waited = began.elapsed();
            let limit = limit.max((waited / 4).min(READY_TIMEOUT.saturating_sub(waited)));
            let reason = match timeout(limit, self.get(&["global", "health"]).json()).await {
                Ok(Ok(Health { healthy: true, version })) => return version::check(&version).map(|()| self),
                Ok(Ok(Health { healthy: false, .. })) => "it says that it is not healthy".into(),
                Ok(Err(Error::Unreachable(reason))) => reason,
                Ok(Err(error @ Error::Unusable(_))) => match self.version_of_opencode_2().await {
                    Ok(version) => return version::check(&version).and(Err(error)),
                    // It serves its web page before it serves this.
                    Err(Error::Unreachable(reason)) => reason,
                    Err(_) => return Err(error),
                },
                Ok(Err(error)) => return Err(error),
                Err(_) => "it does not answer".into(),
            };
            if began.elapsed() >= READY_TIMEOUT {
                return Err(Error::Unreachable(reason));
            }
            sleep(pause).await;
        }
    }

    /// OpenCode 2 answers the health route with a web page, and has its version elsewhere.
    async fn version_of_opencode_2(&self) -> Result<String, Error> {
        #[derive(Deserialize)]
        struct Info {
            version: String,
        }
        Ok(self.get(&["api", "info"]).json::<Info>().await?.version)
    }

    pub fn get(&self, path: &[&str]) -> Request {
        Request(self.request(Method::GET, path))
    }

    pub fn post(&self, path: &[&str], body: &serde_json::Value) -> Request {
        Request(self.request(Method::POST, path).json(body))
    }

    fn request(&self, method: Method, path: &[&str]) -> RequestBuilder {
        let mut url = self.root.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.extend(path);
        }
        let request = self.client.request(method, url).headers(self.headers.clone());
        match &self.password {
            Some(password) => request.basic_auth(USER, Some(password)),
            None => request,
        }
    }
}

impl Request {
    /// Adds the parameter if it has a value.
    pub fn query<'a>(self, name: &str, value: impl Into<Option<&'a str>>) -> Self {
        Self(self.0.query(&[(name, value.into())]))
    }

    /// Any answer but one that turns the caller away. The body has no time limit.
    pub async fn open(self) -> Result<Response, Error> {
        let response = timeout(SILENCE, self.0.send()).await.map_err(|_| silent())?.map_err(transport)?;
        match response.status().as_u16() {
            401 | 403 => Err(Error::Unauthorized("it does not accept the password".into())),
            502..=504 => Err(Error::Unreachable(describe(&response))),
            // The cloud's proxy: the sandbox is changing state, or has too many connections.
            409 | 429 if is_in_cloud(response.url()) => Err(Error::Unreachable(describe(&response))),
            _ => Ok(response),
        }
    }

    pub async fn send(self) -> Result<Response, Error> {
        successful(self.open().await?)
    }

    pub async fn json<T: DeserializeOwned>(self) -> Result<T, Error> {
        json(self.open().await?).await
    }

    pub async fn json_if_found<T: DeserializeOwned>(self) -> Result<Option<T>, Error> {
        let response = self.open().await?;
        if response.status() == StatusCode::NOT_FOUND { Ok(None) } else { json(response).await.map(Some) }
    }
}

fn root(scheme: &str, address: &str) -> Result<Url, Error> {
    Url::parse(&format!("{scheme}://{address}"))
        .ok()
        .filter(|_| !address.contains(['/', '@', '?', '#']))
        .ok_or_else(|| Error::Unusable("its address is not host:port".into()))
}

fn is_in_cloud(url: &Url) -> bool {
    url.scheme() == "https"
}

pub async fn json<T: DeserializeOwned>(response: Response) -> Result<T, Error> {
    let path = response.url().path().to_owned();
    let body = body(successful(response)?, MAX_JSON_BYTES).await?;
    parse(&body.ok_or_else(|| Error::Unusable(format!("{path} is too large")))?, &path)
}

/// `None` if it is longer than `limit`.
pub async fn body(response: Response, limit: usize) -> Result<Option<Bytes>, Error> {
    if response.content_length().is_some_and(|length| length > limit as u64) {
        return Ok(None);
    }
    match timeout(SILENCE, holdfast_http::read_body(response, limit)).await.map_err(|_| silent())? {
        Ok(body) => Ok(Some(body.into())),
        Err(holdfast_http::Error::TooLong { .. }) => Ok(None),
        Err(error) => Err(transport(error)),
    }
}

pub fn parse<T: DeserializeOwned>(json: &[u8], what: &str) -> Result<T, Error> {
    parse_lossy(json).map_err(|error| unexpected(what, &error))
}

/// Leaves out the parser's own message, which quotes the input and so may hold a secret.
pub fn unexpected(what: &str, error: &serde_json::Error) -> Error {
    Error::Unusable(format!("{what} is not the expected JSON, at column {}", error.column()))
}

pub fn transport(error: impl Into<holdfast_http::Error>) -> Error {
    match error.into() {
        holdfast_http::Error::Malformed(reason) => Error::Unusable(reason),
        other => Error::Unreachable(other.to_string()),
    }
}

pub fn silent() -> Error {
    Error::Unreachable(format!("no answer for {SILENCE:?}"))
}

fn successful(response: Response) -> Result<Response, Error> {
    if response.status().is_success() { Ok(response) } else { Err(Error::Unusable(describe(&response))) }
}

fn describe(response: &Response) -> String {
    format!("{} answered {}", response.url().path(), response.status())
}
