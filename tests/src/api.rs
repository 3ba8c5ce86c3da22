use std::sync::LazyLock;

use reqwest::{Method, RequestBuilder, header::HeaderMap};
use serde_json::{Value, json};

use crate::{PATIENCE, eventually, text};

static HTTP: LazyLock<reqwest::Client> = LazyLock::new(|| {
    // A pooled connection would belong to the runtime of whichever test made it.
    holdfast_http::unpooled().timeout(PATIENCE).build().unwrap()
});

/// Plain HTTP with one token, to one gateway. It never retries.
#[derive(Clone)]
pub struct Api {
    gateways: Vec<String>,
    pub url: String,
    pub token: String,
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    /// A JSON string if the body is not JSON.
    pub body: Value,
}

impl Answer {
    pub async fn to(request: RequestBuilder) -> Self {
        Self::try_to(request).await.unwrap()
    }

    pub async fn try_to(request: RequestBuilder) -> reqwest::Result<Self> {
        let response = request.send().await?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Ok(Self::new(status, headers, &response.bytes().await?))
    }

    pub(crate) fn new(status: u16, headers: HeaderMap, body: &[u8]) -> Self {
        let body = serde_json::from_slice(body).unwrap_or_else(|_| String::from_utf8_lossy(body).into());
        Self { status, headers, body }
    }

    #[track_caller]
    pub fn ok(self) -> Value {
        assert!((200..300).contains(&self.status), "{} {}", self.status, self.body);
        self.body
    }

    /// The status and the error's code.
    #[track_caller]
    pub fn refusal(&self) -> (u16, &str) {
        assert!(
            self.body["error"]["message"].as_str().is_some_and(|message| !message.is_empty()),
            "{self:?}"
        );
        (self.status, self.body["error"]["code"].as_str().unwrap())
    }
}

impl Api {
    pub fn new(gateways: Vec<String>, token: &str) -> Self {
        Self { url: gateways[0].clone(), gateways, token: token.into() }
    }

    pub fn via(&self, gateway: usize) -> Self {
        Self { url: self.gateways[gateway].clone(), ..self.clone() }
    }

    pub fn via_last(&self) -> Self {
        self.via(self.gateways.len() - 1)
    }

    pub fn with_token(&self, token: &str) -> Self {
        Self { token: token.into(), ..self.clone() }
    }

    pub fn http() -> &'static reqwest::Client {
        &HTTP
    }

    /// `None` if nothing listens there.
    pub async fn probe(url: &str) -> Option<Answer> {
        Answer::try_to(HTTP.get(url)).await.ok()
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        HTTP.request(method, format!("{}/api/v1{path}", self.url)).bearer_auth(&self.token)
    }

    pub async fn get(&self, path: &str) -> Answer {
        Answer::to(self.request(Method::GET, path)).await
    }

    pub async fn post(&self, path: &str, body: Value) -> Answer {
        Answer::to(self.request(Method::POST, path).json(&body)).await
    }

    pub async fn put(&self, path: &str, body: Value) -> Answer {
        Answer::to(self.request(Method::PUT, path).json(&body)).await
    }

    pub async fn delete(&self, path: &str) -> Answer {
        Answer::to(self.request(Method::DELETE, path)).await
    }

    /// Returns the session's id.
    pub async fn create(&self, request: Value) -> String {
        text(&self.post("/sessions", request).await.ok()["id"])
    }

    pub async fn new_session(&self) -> String {
        self.create(json!({})).await
    }

    pub async fn session(&self, id: &str) -> Value {
        self.get(&format!("/sessions/{id}")).await.ok()
    }

    /// Returns the event's cursor.
    pub async fn publish(&self, session: &str, data: Value) -> String {
        text(&self.post(&format!("/sessions/{session}/events"), json!({ "data": data })).await.ok()["cursor"])
    }

    /// Every event that is kept, those about links included.
    pub async fn history(&self, session: &str) -> Vec<Value> {
        let (mut events, mut cursor) = (Vec::new(), "oldest".to_owned());
        loop {
            let page = self
                .get(&format!("/sessions/{session}/history?links=true&limit=1000&cursor={cursor}"))
                .await
                .ok();
            events.extend(page["events"].as_array().unwrap().iter().cloned());
            if page["more"] == false {
                return events;
            }
            cursor = text(&page["cursor"]);
        }
    }

    pub async fn kinds(&self, session: &str) -> Vec<String> {
        self.history(session).await.iter().map(|event| text(&event["kind"])).collect()
    }

    /// Waits until the link is on record and `wanted` holds of it.
    pub async fn link_record(&self, session: &str, link: &str, wanted: impl Fn(&Value) -> bool) -> Value {
        eventually("a link's record", async || {
            let page = self.get(&format!("/sessions/{session}/links?limit=1000")).await.ok();
            page["links"]
                .as_array()
                .unwrap()
                .iter()
                .find(|record| record["id"] == link && wanted(record))
                .cloned()
        })
        .await
    }

    pub async fn sandbox(&self, session: &str) -> Value {
        self.session(session).await["sandbox"].take()
    }

    /// Waits until the sandbox has this status, and returns it.
    pub async fn sandbox_is(&self, session: &str, status: &str) -> Value {
        let what = format!("the sandbox to be {status}");
        eventually(&what, async || {
            Some(self.sandbox(session).await).filter(|sandbox| sandbox["status"] == status)
        })
        .await
    }

    /// `pause`, `resume`, `snapshot` or `restart`.
    pub async fn ask(&self, session: &str, verb: &str) -> Answer {
        self.post(&format!("/sessions/{session}/sandbox/{verb}"), json!({})).await
    }

    /// A request to the sandbox's port `web`.
    pub fn proxy(&self, method: Method, session: &str, path: &str) -> RequestBuilder {
        HTTP.request(method, format!("{}/proxy/{session}/web/{path}", self.url)).bearer_auth(&self.token)
    }

    pub async fn proxy_get(&self, session: &str, path: &str) -> Answer {
        Answer::to(self.proxy(Method::GET, session, path)).await
    }

    /// Returns the task's id.
    pub async fn submit(&self, session: &str, prompt: &str) -> String {
        text(&self.post(&format!("/sessions/{session}/tasks"), json!({ "prompt": prompt })).await.ok()["id"])
    }

    pub async fn task(&self, id: &str) -> Value {
        self.get(&format!("/tasks/{id}")).await.ok()
    }

    /// Waits for the task's outcome, which must be `status`.
    pub async fn task_ends(&self, id: &str, status: &str) -> Value {
        let task = eventually("a task's outcome", async || {
            Some(self.task(id).await).filter(|task| !task["ended_at"].is_null())
        })
        .await;
        assert_eq!(task["status"], status, "{} {}", task["code"], task["message"]);
        task
    }
}
