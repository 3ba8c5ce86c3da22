//! The control API, and what its refusals mean.

use std::{collections::BTreeMap, time::Duration};

use chrono::{DateTime, TimeDelta, Utc};
use holdfast_sandbox::{EdgeToken, Endpoint, Error, Result, cloud::quote};
use holdfast_settings::Secret;
use reqwest::{Method, RequestBuilder, Response, StatusCode, Url, header::HeaderValue};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::json;

use super::http::{self, Http};

/// Enough for any one call, and within every plan's limit.
const SHORT_RUN: Duration = Duration::from_mins(10);
/// E2B gives up on a request after 70 s.
const LONGEST_PAUSE: TimeDelta = TimeDelta::seconds(70);
const MEMORY_IS_HUNG: &str = "sandbox_snapshot_guest_agent_unresponsive";
/// The refusal to delete a snapshot has no code of its own.
const SNAPSHOT_IN_USE: &str = "sandboxes using it";
const TRAFFIC_HEADER: &str = "e2b-traffic-access-token";

#[derive(Debug)]
pub struct Api {
    pub http: Http,
    url: Url,
    key: Secret,
    key_header: HeaderValue,
    max_run: Duration,
}

/// How to reach a sandbox. Only calls that wake it say this.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Access {
    #[serde(rename = "sandboxID")]
    pub id: String,
    domain: Option<String>,
    pub envd_access_token: Option<String>,
    pub traffic_access_token: Option<String>,
}

impl std::fmt::Debug for Access {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.id)
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Detail {
    #[serde(rename = "sandboxID")]
    pub id: String,
    state: String,
    pub started_at: DateTime<Utc>,
    /// For a paused sandbox, when the state that it would resume from was saved.
    pub end_at: DateTime<Utc>,
    pause_mode: Option<String>,
    pub metadata: Option<BTreeMap<String, String>>,
}

impl Detail {
    /// Also while a pause is under way.
    pub fn is_paused(&self) -> bool {
        self.state == "paused"
    }

    /// Such a pause may yet fail.
    pub fn is_pausing(&self) -> bool {
        self.is_paused() && self.pause_mode.is_none() && Utc::now() - self.end_at < LONGEST_PAUSE
    }
}

#[derive(Deserialize)]
pub struct Snapshot {
    #[serde(rename = "snapshotID")]
    pub id: String,
    /// Each is like `TEAM/NAME:TAG`.
    pub names: Vec<String>,
}

#[derive(Deserialize)]
struct Refusal {
    code: u16,
    message: String,
    error_code: Option<String>,
}

impl Api {
    pub fn new(http: Http, url: Url, key: Secret, max_run: Duration) -> Result<Self> {
        let mut key_header = HeaderValue::from_str(key.expose())
            .map_err(|_| Error::Invalid("api_key has a line break or another control character".into()))?;
        key_header.set_sensitive(true);
        Ok(Self { http, url, key, key_header, max_run })
    }

    pub fn endpoint(&self, access: &Access, port: u16) -> Endpoint {
        let own = self.url.authority();
        let domain = access.domain.as_deref().filter(|domain| !domain.is_empty());
        let domain = domain.unwrap_or_else(|| own.strip_prefix("api.").unwrap_or(own));
        let with_port = domain.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse().ok()?)));
        let (domain, edge_port) = with_port.unwrap_or((domain, 443));
        let pass = access
            .traffic_access_token
            .clone()
            .map(|token| EdgeToken { header: TRAFFIC_HEADER.into(), token });
        Endpoint {
            host: format!("{port}-{}.{domain}", access.id),
            port: edge_port,
            tls: true,
            relayed: false,
            pass,
        }
    }

    /// `None` if there is no such template. A repeat with the same `key` makes no second sandbox.
    pub async fn create(
        &self,
        key: &str,
        template: &str,
        metadata: &BTreeMap<&str, &str>,
        env: &BTreeMap<String, String>,
    ) -> Result<Option<Access>> {
        let request = self.request(Method::POST, &["v2", "sandboxes"]).header("idempotency-key", key);
        let request = request.json(&json!({
            "templateID": template,
            "timeout": self.short_run(),
            "autoPause": true,
            // Or any request to a port would wake it, behind the lock and the resume gate.
            "autoResume": { "enabled": false },
            "network": { "allowPublicTraffic": false },
            "metadata": metadata,
            "envVars": env,
        }));
        let response = self.exchange("create", request).await?;
        decode("create", self.judge("create", response, env)?).await
    }

    pub async fn get(&self, id: &str) -> Result<Option<Detail>> {
        decode("get", self.send("get", self.request(Method::GET, &["sandboxes", id])).await?).await
    }

    /// Wakes it if it is paused. Never shortens its run. `None` if it hung when it was paused, and would hang again.
    pub async fn connect(&self, id: &str) -> Result<Option<Access>> {
        match self.exchange("connect", self.connect_request(id, true)).await? {
            Err(refusal) if refusal.error_code.as_deref() == Some(MEMORY_IS_HUNG) => Ok(None),
            answer => {
                let response = self.judge("connect", answer, &BTreeMap::new())?;
                http::json("connect", found("connect", response)?).await.map(Some)
            }
        }
    }

    /// Wakes a paused sandbox on its files alone. That costs it the variables that it was made with.
    pub async fn reboot(&self, id: &str) -> Result<Access> {
        let response = self.send_expecting_found("connect", self.connect_request(id, false)).await?;
        http::json("connect", response).await
    }

    fn connect_request(&self, id: &str, memory: bool) -> RequestBuilder {
        let request = self.request(Method::POST, &["v2", "sandboxes", id, "connect"]);
        request.json(&json!({ "timeout": self.short_run(), "memory": memory }))
    }

    pub async fn set_long_timeout(&self, id: &str) -> Result<()> {
        let request = self.request(Method::POST, &["sandboxes", id, "timeout"]);
        self.send_expecting_found("set timeout", request.json(&json!({ "timeout": self.max_run.as_secs() })))
            .await
            .map(drop)
    }

    pub async fn pause(&self, id: &str) -> Result<()> {
        let request = self.request(Method::POST, &["sandboxes", id, "pause"]);
        self.send_expecting_found("pause", request.json(&json!({ "memory": true }))).await.map(drop)
    }

    pub async fn kill(&self, id: &str) -> Result<()> {
        self.send("kill", self.request(Method::DELETE, &["sandboxes", id])).await.map(drop)
    }

    /// The values must need no URL encoding.
    pub async fn list(&self, metadata: &BTreeMap<&str, &str>) -> Result<Vec<Detail>> {
        let filter = Vec::from_iter(metadata.iter().map(|(key, value)| format!("{key}={value}"))).join("&");
        let query = [("state", "running,paused"), ("metadata", &filter)];
        self.pages("list", &["v2", "sandboxes"], &query).await
    }

    /// Returns when it ended by E2B's clock, rounded down to a second.
    pub async fn snapshot(&self, id: &str, name: &str) -> Result<Option<DateTime<Utc>>> {
        let request = self.request(Method::POST, &["sandboxes", id, "snapshots"]);
        let response = self.send_expecting_found("snapshot", request.json(&json!({ "name": name }))).await?;
        let date = http::text(response.headers(), "date").map(DateTime::parse_from_rfc2822);
        Ok(date.and_then(Result::ok).map(|date| date.to_utc()))
    }

    pub async fn list_snapshots(&self, name: Option<&str>) -> Result<Vec<Snapshot>> {
        self.pages("list snapshots", &["snapshots"], name.map(|name| ("name", name)).as_slice()).await
    }

    /// False if it must stay, because a sandbox that was made from it is running or paused.
    pub async fn delete_snapshot(&self, id: &str) -> Result<bool> {
        const WHAT: &str = "delete snapshot";
        match self.exchange(WHAT, self.request(Method::DELETE, &["templates", id])).await? {
            Err(refusal) if refusal.code == 400 && refusal.message.contains(SNAPSHOT_IN_USE) => Ok(false),
            answer => self.judge(WHAT, answer, &BTreeMap::new()).map(|_| true),
        }
    }

    fn short_run(&self) -> u64 {
        SHORT_RUN.min(self.max_run).as_secs()
    }

    async fn pages<T: DeserializeOwned>(
        &self,
        what: &'static str,
        path: &[&str],
        query: &[(&str, &str)],
    ) -> Result<Vec<T>> {
        let (mut all, mut token) = (Vec::new(), None::<String>);
        loop {
            let request = self.request(Method::GET, path).query(query).query(&[("nextToken", &token)]);
            let response = self.send_expecting_found(what, request).await?;
            let next = http::text(response.headers(), "x-next-token").filter(|next| !next.is_empty());
            let next = next.map(str::to_owned);
            all.extend(http::json::<Vec<T>>(what, response).await?);
            match next {
                None => return Ok(all),
                next if next == token => {
                    return Err(Error::Unavailable(format!("E2B repeats a page of {what}")));
                }
                next => token = next,
            }
        }
    }

    fn request(&self, method: Method, path: &[&str]) -> RequestBuilder {
        let mut url = self.url.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(path);
        }
        self.http.client.request(method, url).header("x-api-key", &self.key_header)
    }

    async fn send_expecting_found(&self, what: &'static str, request: RequestBuilder) -> Result<Response> {
        found(what, self.send(what, request).await?)
    }

    async fn send(&self, what: &'static str, request: RequestBuilder) -> Result<Option<Response>> {
        self.judge(what, self.exchange(what, request).await?, &BTreeMap::new())
    }

    async fn exchange(
        &self,
        what: &'static str,
        request: RequestBuilder,
    ) -> Result<Result<Response, Refusal>> {
        let response = self.http.send(what, request).await?;
        let status = response.status();
        if status.is_success() {
            return Ok(Ok(response));
        }
        match http::json::<Refusal>(what, response).await {
            // Any web server can say 404, and that must not be taken for the loss of a sandbox.
            Ok(refusal) if status != StatusCode::NOT_FOUND || refusal.code == 404 => {
                Ok(Err(Refusal { code: status.as_u16(), ..refusal }))
            }
            _ => Err(Error::Unavailable(format!(
                "sandboxes.e2b.url answered {what} with {status}, and not as E2B does"
            ))),
        }
    }

    /// `None` for a 404. `env` is what the request carried, which the refusal may echo.
    fn judge(
        &self,
        what: &str,
        answer: Result<Response, Refusal>,
        env: &BTreeMap<String, String>,
    ) -> Result<Option<Response>> {
        let Refusal { code, message, .. } = match answer {
            Ok(response) => return Ok(Some(response)),
            Err(refusal) => refusal,
        };
        let secrets = env.values().map(String::as_str).chain([self.key.expose()]);
        let said = format!("E2B answered {what} with {code}: {}", quote(&message, secrets));
        Err(match code {
            404 => return Ok(None),
            401 | 403 => Error::Denied(format!("check sandboxes.e2b.api_key; {said}")),
            400 => Error::Invalid(said),
            408 | 409 | 429 | 500.. => Error::Unavailable(said),
            _ => Error::Failed(said),
        })
    }
}

/// For requests whose 404 may also mean "paused". Only the next look can say that a sandbox is gone.
fn found(what: &str, response: Option<Response>) -> Result<Response> {
    response.ok_or_else(|| Error::Unavailable(format!("E2B answered {what} with 404")))
}

async fn decode<T: DeserializeOwned>(what: &str, response: Option<Response>) -> Result<Option<T>> {
    match response {
        Some(response) => http::json(what, response).await.map(Some),
        None => Ok(None),
    }
}
