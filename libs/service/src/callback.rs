//! Calls to URLs that the operator has named in the settings.

use std::time::Duration;

use holdfast_protocol::{json::parse_lossy, sandbox::ResumeQuestion};
use holdfast_settings::{Secret, Settings};
use holdfast_telemetry::trace;
use reqwest::{Client, StatusCode};
use serde::{Deserialize, Serialize};
use url::Url;

const GATE_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Callbacks {
    http: Client,
    token: Option<Secret>,
    max_answer: usize,
    resume_gate: Option<Url>,
}

impl Callbacks {
    pub fn new(settings: &Settings) -> anyhow::Result<Self> {
        let http = holdfast_http::pooled().connect_timeout(Duration::from_secs(5)).build()?;
        Ok(Self {
            http,
            token: settings.sandboxes.callback_token.clone(),
            max_answer: settings.gateway.max_message_bytes(),
            resume_gate: settings.sandboxes.resume_gate.clone(),
        })
    }

    /// The inner error is the gate's reason for saying no.
    pub async fn ask_gate(&self, question: &ResumeQuestion) -> anyhow::Result<Result<(), String>> {
        #[derive(Deserialize)]
        struct Explanation {
            message: String,
        }

        let Some(url) = &self.resume_gate else { return Ok(Ok(())) };
        match self.post(url, question, GATE_TIMEOUT).await? {
            (status, _) if status.is_success() => Ok(Ok(())),
            (StatusCode::PAYMENT_REQUIRED | StatusCode::FORBIDDEN, body) => Ok(Err(parse_lossy(&body)
                .map_or_else(|_| "the resume gate said no".into(), |Explanation { message }| message))),
            (status, _) => anyhow::bail!("it answered {status}"),
        }
    }

    /// The error never has the URL, which may hold a secret.
    #[tracing::instrument(name = "callback", skip_all, fields(otel.kind = "client"))]
    pub async fn post(
        &self,
        url: &Url,
        body: &impl Serialize,
        limit: Duration,
    ) -> anyhow::Result<(StatusCode, Vec<u8>)> {
        let mut request = self.http.post(url.clone()).json(body).timeout(limit);
        if let Some(token) = &self.token {
            request = request.bearer_auth(token.expose());
        }
        if let Some(traceparent) = trace::current() {
            request = request.header(trace::TRACEPARENT, traceparent);
        }
        let response = request.send().await.map_err(reqwest::Error::without_url)?;
        Ok((response.status(), holdfast_http::read_body(response, self.max_answer).await?))
    }
}
