//! The HTTP calls. Each is safe to repeat, and is repeated while its failure may pass.

use std::time::{Duration, Instant};

use bytes::Bytes;
use holdfast_protocol::{
    Cursor, ErrorCode, EventId, LinkId, Refusal, SessionId,
    api::*,
    sandbox::{Sandbox, Sweep, SweepReport},
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{Method, RequestBuilder, Response, header};
use serde::{Serialize, de::DeserializeOwned};

use crate::{Attempt, Client, Error, backoff::Backoff};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
/// For calls that wait for a provider.
pub(crate) const SANDBOX_TIMEOUT: Duration = Duration::from_mins(6);
/// For a command or a transfer. A gateway gives up then too.
pub(crate) const WORK_TIMEOUT: Duration = Duration::from_hours(24);

impl Client {
    pub async fn create_token(&self, request: &NewToken) -> Result<Token, Error> {
        parse(self.call(Method::POST, "/tokens", |call| call.json(request)).await?)
    }

    pub async fn revoke(&self, request: &Revocation) -> Result<(), Error> {
        self.call(Method::POST, "/revocations", |call| call.json(request)).await.map(drop)
    }

    pub async fn create_session(&self, request: &NewSession) -> Result<Session, Error> {
        let key = EventId::generate();
        let build = |call: RequestBuilder| call.header("idempotency-key", key.as_str()).json(request);
        parse(self.call(Method::POST, "/sessions", build).await?)
    }

    pub async fn session(&self, id: SessionId) -> Result<Session, Error> {
        self.get(&format!("/sessions/{id}"), &()).await
    }

    pub async fn sessions(&self, query: &SessionQuery) -> Result<SessionPage, Error> {
        self.get("/sessions", query).await
    }

    pub async fn delete_session(&self, id: SessionId) -> Result<(), Error> {
        self.call(Method::DELETE, &format!("/sessions/{id}"), |call| call).await.map(drop)
    }

    /// Stores one event. Pass an `id` to make a repeat by another run of the program harmless too.
    pub async fn publish(
        &self,
        session: SessionId,
        data: &impl Serialize,
        id: Option<EventId>,
    ) -> Result<Cursor, Error> {
        Ok(self.publish_detailed(session, data, id).await?.cursor)
    }

    /// Like [`Self::publish`], and says whether the id had been stored before, perhaps by an earlier try of this call.
    pub async fn publish_detailed(
        &self,
        session: SessionId,
        data: &impl Serialize,
        id: Option<EventId>,
    ) -> Result<Published, Error> {
        let data = serde_json::value::to_raw_value(data).map_err(Refusal::from)?;
        let event = NewEvent { data, id: Some(id.unwrap_or_else(EventId::generate).to_string()) };
        let answer =
            self.call(Method::POST, &format!("/sessions/{session}/events"), |call| call.json(&event)).await?;
        parse(answer)
    }

    pub async fn history(&self, session: SessionId, query: &HistoryQuery) -> Result<HistoryPage, Error> {
        self.get(&format!("/sessions/{session}/history"), query).await
    }

    pub async fn links(&self, session: SessionId, query: &LinkListQuery) -> Result<LinkPage, Error> {
        self.get(&format!("/sessions/{session}/links"), query).await
    }

    pub async fn stop_link(&self, session: SessionId, link: LinkId) -> Result<(), Error> {
        self.call(Method::DELETE, &format!("/sessions/{session}/links/{link}"), |call| call).await.map(drop)
    }

    pub async fn pause_sandbox(&self, session: SessionId) -> Result<Sandbox, Error> {
        self.ask_sandbox(Method::POST, session, "/pause").await
    }

    pub async fn resume_sandbox(&self, session: SessionId) -> Result<Sandbox, Error> {
        self.ask_sandbox(Method::POST, session, "/resume").await
    }

    pub async fn snapshot_sandbox(&self, session: SessionId) -> Result<Sandbox, Error> {
        self.ask_sandbox(Method::POST, session, "/snapshot").await
    }

    pub async fn restart_sandbox(&self, session: SessionId) -> Result<Sandbox, Error> {
        self.ask_sandbox(Method::POST, session, "/restart").await
    }

    pub async fn delete_sandbox(&self, session: SessionId) -> Result<Sandbox, Error> {
        self.ask_sandbox(Method::DELETE, session, "").await
    }

    pub async fn sweep(&self, sweep: Sweep) -> Result<SweepReport, Error> {
        parse(self.call(Method::POST, "/sweeps", |call| call.json(&sweep).timeout(SANDBOX_TIMEOUT)).await?)
    }

    async fn ask_sandbox(&self, method: Method, session: SessionId, verb: &str) -> Result<Sandbox, Error> {
        parse(
            self.call(method, &format!("/sessions/{session}/sandbox{verb}"), |call| {
                call.timeout(SANDBOX_TIMEOUT)
            })
            .await?,
        )
    }

    pub(crate) async fn get<T: DeserializeOwned>(
        &self,
        path: &str,
        query: &impl Serialize,
    ) -> Result<T, Error> {
        parse(self.call(Method::GET, path, |call| call.query(query)).await?)
    }

    pub(crate) async fn call(
        &self,
        method: Method,
        path: &str,
        build: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<Bytes, Error> {
        self.call_then(method, path, build, Response::bytes).await
    }

    /// `read` is part of each try.
    pub(crate) async fn call_then<T, Read: Future<Output = reqwest::Result<T>>>(
        &self,
        method: Method,
        path: &str,
        build: impl Fn(RequestBuilder) -> RequestBuilder,
        read: impl Fn(Response) -> Read,
    ) -> Result<T, Error> {
        // From the first failure, which may come after hours of a command.
        let (mut failing_since, mut backoff) = (None, Backoff::new());
        loop {
            let attempt = self.attempt(path);
            let request = self.http.request(method.clone(), attempt.url.clone()).timeout(REQUEST_TIMEOUT);
            let request = build(request).header(header::AUTHORIZATION, self.authorization()?);
            let error = match send(&attempt, request, &read).await {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            self.recover(&attempt, &error).await?;
            let wait = backoff.next();
            if failing_since.get_or_insert_with(Instant::now).elapsed() + wait > self.patience {
                return Err(error);
            }
            tokio::time::sleep(wait).await;
        }
    }
}

async fn send<T, Read: Future<Output = reqwest::Result<T>>>(
    attempt: &Attempt,
    request: RequestBuilder,
    read: impl Fn(Response) -> Read,
) -> Result<T, Error> {
    let unreachable = |error| Error::unreachable(&attempt.url, &error);
    let answer = request.send().await.map_err(unreachable)?;
    match answer.status() {
        status if status.is_success() => read(answer).await.map_err(unreachable),
        status => Err(Error::from_answer(status.as_u16(), &answer.bytes().await.map_err(unreachable)?)),
    }
}

pub(crate) fn parse<T: DeserializeOwned>(body: Bytes) -> Result<T, Error> {
    serde_json::from_slice(&body)
        .map_err(|error| Error::Unusable(format!("the answer is not Holdfast's: {error}")))
}

/// Keeps `text` one segment of a path. No escape keeps a URL from taking `..` for another route.
pub(crate) fn segment(text: &str) -> Result<String, Error> {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

    if matches!(text, "" | "." | "..") {
        return Err(Refusal::new(ErrorCode::InvalidRequest, format!("{text:?} cannot be a name here")).into());
    }
    Ok(utf8_percent_encode(text, ESCAPED).to_string())
}
