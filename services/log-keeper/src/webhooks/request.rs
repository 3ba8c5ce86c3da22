//! One attempt on the wire, as Standard Webhooks has it.

use std::{sync::Arc, time::Duration};

use aws_lc_rs::hmac;
use base64::{Engine, prelude::BASE64_STANDARD};
use chrono::{DateTime, Utc};
use holdfast_http::Guard;
use holdfast_machines::webhook::Answer;
use holdfast_protocol::webhook::Attempt;
use holdfast_settings::Settings;
use holdfast_store::{DueDelivery, WebhookRow};
use holdfast_vault::{Purpose, Vault};
use reqwest::{Client, Response, Url, header};
use tokio::time::Instant;

const MAX_ERROR_BYTES: usize = 200;
/// So much of an answer is read, so that its connection can be used again.
const MAX_ANSWER_BYTES: usize = 16 << 10;

pub struct Requester {
    settings: Arc<Settings>,
    http: Client,
    guard: Guard,
}

impl Requester {
    pub fn new(settings: Arc<Settings>) -> anyhow::Result<Self> {
        let refusal = "the address is not public, and is not in webhooks.allowed_networks";
        let guard = Guard::new(&settings.webhooks.allowed_networks, refusal);
        let http =
            holdfast_http::pooled().dns_resolver(guard.clone()).timeout(settings.webhooks.timeout).build()?;
        Ok(Self { settings, http, guard })
    }

    #[tracing::instrument(name = "webhook", skip_all, fields(otel.kind = "client", webhook = %to.webhook.id))]
    pub async fn post(&self, to: &WebhookRow, delivery: &DueDelivery) -> (Option<Answer>, Attempt) {
        let (at, began) = (Utc::now(), Instant::now());
        let outcome = self.send(to, delivery, at.timestamp()).await;
        let (answer, took_ms) =
            (outcome.as_ref().ok().copied(), began.elapsed().as_millis().try_into().unwrap_or(u64::MAX));
        let error = outcome
            .err()
            .map(|why| why[..why.floor_char_boundary(MAX_ERROR_BYTES)].replace(char::is_control, " "));
        (answer, Attempt { at, took_ms, status: answer.map(|answer| answer.status), error })
    }

    async fn send(
        &self,
        to: &WebhookRow,
        DueDelivery { id, body, .. }: &DueDelivery,
        now: i64,
    ) -> Result<Answer, String> {
        let url = Url::parse(&to.webhook.url).map_err(|error| error.to_string())?;
        self.guard.check(&url)?;
        let signatures = self.sign(to, &format!("{id}.{now}.{body}")).map_err(|error| {
            tracing::error!("cannot sign a webhook: {error}");
            "Holdfast could not sign it; log-keeper's log has the cause"
        })?;
        let request = self
            .http
            .post(url)
            .header(header::CONTENT_TYPE, "application/json")
            .header("webhook-id", id.to_string())
            .header("webhook-timestamp", now)
            .header("webhook-signature", signatures);
        let response = request.body(body.clone()).send().await.map_err(holdfast_http::root_cause)?;
        let answer = Answer { status: response.status().as_u16(), retry_after: retry_after(&response) };
        let _ = holdfast_http::read_body(response, MAX_ANSWER_BYTES).await;
        Ok(answer)
    }

    /// With each of its secrets.
    fn sign(&self, to: &WebhookRow, content: &str) -> anyhow::Result<String> {
        let vault = Vault::new(&self.settings, Purpose::WebhookSecret)?;
        let sign = |sealed: &Vec<u8>| {
            let key = hmac::Key::new(hmac::HMAC_SHA256, &vault.open::<Vec<u8>>(to.webhook.id, sealed)?);
            anyhow::Ok(format!("v1,{}", BASE64_STANDARD.encode(hmac::sign(&key, content.as_bytes()))))
        };
        Ok(to.secrets.iter().map(sign).collect::<Result<Vec<_>, _>>()?.join(" "))
    }
}

fn retry_after(response: &Response) -> Option<Duration> {
    let text = response.headers().get(header::RETRY_AFTER)?.to_str().ok()?;
    let until = || (DateTime::parse_from_rfc2822(text).ok()?.to_utc() - Utc::now()).to_std().ok();
    text.parse().ok().map(Duration::from_secs).or_else(until)
}
