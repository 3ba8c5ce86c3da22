//! The control API, and what its refusals mean.

use std::{collections::BTreeMap, time::Duration};

use chrono::{DateTime, Utc};
use holdfast_sandbox::{EdgeToken, Endpoint, Error, Result, cloud::quote};
use holdfast_settings::Secret;
use reqwest::{Method, RequestBuilder, Response, Url, header::HeaderValue};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::json;

use super::http::{self, Http};

/// Enough for any one call, and within every plan's limit.
const SHORT_RUN: Duration = Duration::from_mins(10);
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
    pub end_at: DateTime<Utc>,
    pub metadata: Option<BTreeMap<String, String>>,
}

impl Detail {
    /// Also while a pause is under way.
    pub fn is_paused(&self) -> bool {
        self.state == "paused"
    }
}

#[derive(Deserialize)]
pub struct Snapshot {
    #[serde(rename = "snapshotID")]
    pub id: String,
    /// Each is like `TEAM/NAME:TAG`.
    pub names: Vec<String>,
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

    /// `None` if there is no such template.
    pub async fn create(
        &self,
        template: &str,
        metadata: &BTreeMap<&str, &str>,
        env: &BTreeMap<String, String>,
    ) -> Result<Option<Access>> {
        let request = self.request(Method::POST, &["sandboxes"]).json(&json!({
            "templateID": template,
            "timeout": self.short_run(),
            "autoPause": true,
            // Or any request to a port would wake it, behind the lock and the resume gate.
            "autoResume": { "enabled": false },
            "secure": true,
            "network": { "allowPublicTraffic": false },
            "metadata": metadata,
            "envVars": env,
        }));
        let response = self.http.send("create", request).await?;
        decode("create", self.judge("create", response, env).await?).await
    }

    pub async fn get(&self, id: &str) -> Result<Option<Detail>> {
        decode("get", self.send("get", self.request(Method::GET, &["sandboxes", id])).await?).await
    }

    /// Wakes it if it is paused. Never shortens its run.
    pub async fn connect(&self, id: &str) -> Result<Access> {
        let request = self.request(Method::POST, &["sandboxes", id, "connect"]);
        let response = self
            .send_expecting_found("connect", request.json(&json!({ "timeout": self.short_run() })))
            .await?;
        http::json("connect", response).await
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

    pub async fn snapshot(&self, id: &str, name: &str) -> Result<()> {
        let request = self.request(Method::POST, &["sandboxes", id, "snapshots"]);
        self.send_expecting_found("snapshot", request.json(&json!({ "name": name }))).await.map(drop)
    }

    pub async fn list_snapshots(&self, name: Option<&str>) -> Result<Vec<Snapshot>> {
        self.pages("list snapshots", &["snapshots"], name.map(|name| ("name", name)).as_slice()).await
    }

    pub async fn delete_snapshot(&self, id: &str) -> Result<()> {
        self.send("delete snapshot", self.request(Method::DELETE, &["templates", id])).await.map(drop)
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

    /// For requests whose 404 may also mean "paused". Only the next look can say that a sandbox is gone.
    async fn send_expecting_found(&self, what: &'static str, request: RequestBuilder) -> Result<Response> {
        self.send(what, request)
            .await?
            .ok_or_else(|| Error::Unavailable(format!("E2B answered {what} with 404")))
    }

    async fn send(&self, what: &'static str, request: RequestBuilder) -> Result<Option<Response>> {
        self.judge(what, self.http.send(what, request).await?, &BTreeMap::new()).await
    }

    /// `None` for a 404. `env` is what the request carried, which the refusal may echo.
    async fn judge(
        &self,
        what: &str,
        response: Response,
        env: &BTreeMap<String, String>,
    ) -> Result<Option<Response>> {
        #[derive(Deserialize)]
        struct Refusal {
            code: u16,
            message: String,
        }

        let status = response.status();
        if status.is_success() {
            return Ok(Some(response));
        }
        // Any web server can say 404, and that must not be taken for the loss of a sandbox.
        let Ok(Refusal { code, message }) = http::json(what, response).await else {
            return Err(Error::Unavailable(format!(
                "sandboxes.e2b.url answered {what} with {status}, and not as E2B does"
            )));
        };
        let secrets = env.values().map(String::as_str).chain([self.key.expose()]);
        let said = format!("E2B answered {what} with {status}: {}", quote(&message, secrets));
        Err(match status.as_u16() {
            404 if code == 404 => return Ok(None),
            401 | 403 => Error::Denied(format!("check sandboxes.e2b.api_key; {said}")),
            400 => Error::Invalid(said),
            404 | 408 | 409 | 429 | 500.. => Error::Unavailable(said),
            _ => Error::Failed(said),
        })
    }
}

async fn decode<T: DeserializeOwned>(what: &str, response: Option<Response>) -> Result<Option<T>> {
    match response {
        Some(response) => http::json(what, response).await.map(Some),
        None => Ok(None),
    }
}
