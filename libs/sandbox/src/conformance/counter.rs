use std::time::Duration;

use anyhow::{Context, Result, ensure};
use reqwest::{Client, Method, StatusCode};

use super::eventually;
use crate::{Endpoint, Endpoints};

/// A client of the server in `counter.py`.
#[derive(Clone, Debug)]
pub struct Counter {
    http: Client,
    endpoint: Endpoint,
}

impl Counter {
    /// Waits until the counter answers on the port named `web`, without moving it on.
    /// For one in a cloud, `http` must trust its certificate.
    pub async fn connect_with(http: &Client, endpoints: &Endpoints) -> Result<Self> {
        let endpoint = endpoints.get("web").context("there is no endpoint named web")?.clone();
        let counter = Self { http: http.clone(), endpoint };
        eventually("the counter to answer", || async { counter.get("env/HOME").await.map(|_| true) }).await?;
        Ok(counter)
    }

    pub async fn next(&self) -> Result<u64> {
        Ok(self.get("next").await?.context("this is not the counter")?.parse()?)
    }

    /// `None` for a 404. The path is such as `files/notes.txt`.
    pub async fn get(&self, path: &str) -> Result<Option<String>> {
        self.request(Method::GET, path, "").await
    }

    pub async fn put(&self, path: &str, body: &str) -> Result<()> {
        self.change(Method::PUT, path, body).await
    }

    pub async fn delete(&self, path: &str) -> Result<()> {
        self.change(Method::DELETE, path, "").await
    }

    /// Puts the counter in a state that CRIU refuses to checkpoint.
    pub async fn pin(&self) -> Result<()> {
        self.change(Method::POST, "pin", "").await
    }

    /// Tells the counter to exit, which it does without an answer.
    pub async fn exit(&self) -> Result<()> {
        ensure!(self.request(Method::POST, "exit", "").await.is_err(), "the counter did not exit");
        Ok(())
    }

    async fn change(&self, method: Method, path: &str, body: &str) -> Result<()> {
        self.request(method, path, body).await?.map(drop).with_context(|| format!("{path} was not found"))
    }

    async fn request(&self, method: Method, path: &str, body: &str) -> Result<Option<String>> {
        let request = self.endpoint.request(&self.http, method, path).timeout(Duration::from_secs(10));
        let response = request.body(body.to_owned()).send().await.map_err(reqwest::Error::without_url)?;
        let (status, text) = (response.status(), response.text().await?);
        ensure!(status.is_success() || status == StatusCode::NOT_FOUND, "{path} answered {status}: {text}");
        Ok(status.is_success().then_some(text))
    }
}
