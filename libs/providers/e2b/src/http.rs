//! Requests to E2B that are bounded in time and size, and obey its rate limits.

use std::time::Duration;

use chrono::{DateTime, Utc};
use holdfast_sandbox::{Error, Result, cloud::Throttle};
use reqwest::{Client, RequestBuilder, Response, StatusCode, header::HeaderMap};
use serde::de::DeserializeOwned;
use tokio::time::Instant;

const MAX_BODY: usize = 8 << 20;

#[derive(Debug)]
pub struct Http {
    pub client: Client,
    limit: Duration,
    throttle: Throttle,
}

impl Http {
    pub fn new(client: Client, limit: Duration) -> Self {
        Self { client, limit, throttle: Throttle::default() }
    }

    /// Repeats only a request that E2B has turned away and named a time for.
    pub async fn send(&self, what: &'static str, request: RequestBuilder) -> Result<Response> {
        let deadline = Instant::now() + self.limit;
        loop {
            self.throttle.admit("E2B", what, deadline).await?;
            let malformed = || Error::Failed(format!("the {what} request to E2B cannot be put into HTTP"));
            let request = request.try_clone().ok_or_else(malformed)?.timeout(self.limit);
            let response = request.send().await.map_err(|error| no_answer(what, error))?;
            let headers = response.headers();
            if text(headers, "ratelimit-remaining") == Some("0")
                && let Some(reset) = wait(headers, "ratelimit-reset")
            {
                self.throttle.hold_off(what, reset);
            }
            match wait(headers, "retry-after") {
                Some(wait) if response.status() == StatusCode::TOO_MANY_REQUESTS => {
                    self.throttle.hold_off(what, wait)
                }
                Some(wait) if response.status().is_server_error() => {
                    self.throttle.hold_off(what, wait);
                    return Ok(response);
                }
                _ => return Ok(response),
            }
        }
    }
}

pub fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

/// A header that has seconds or a date.
fn wait(headers: &HeaderMap, name: &str) -> Option<Duration> {
    let text = text(headers, name)?;
    match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => Some(
            (DateTime::parse_from_rfc2822(text).ok()?.to_utc() - Utc::now()).to_std().unwrap_or_default(),
        ),
    }
}

/// Adds the next piece of the body to `body`. False at its end.
pub async fn read_more(what: &str, response: &mut Response, body: &mut Vec<u8>) -> Result<bool> {
    let Some(chunk) = response.chunk().await.map_err(|error| no_answer(what, error))? else {
        return Ok(false);
    };
    if body.len() + chunk.len() > MAX_BODY {
        return Err(Error::Unavailable(format!("E2B's answer to {what} is over {MAX_BODY} bytes")));
    }
    body.extend_from_slice(&chunk);
    Ok(true)
}

pub async fn json<T: DeserializeOwned>(what: &str, mut response: Response) -> Result<T> {
    let mut body = Vec::new();
    while read_more(what, &mut response, &mut body).await? {}
    parse(what, &body)
}

/// The request may well have worked, so this is not a permanent failure.
pub fn parse<T: DeserializeOwned>(what: &str, json: &[u8]) -> Result<T> {
    // The parser's own message could quote a token.
    holdfast_protocol::json::parse_lossy(json).map_err(|error| {
        Error::Unavailable(format!("E2B's answer to {what} is not understood, at column {}", error.column()))
    })
}

fn no_answer(what: &str, error: reqwest::Error) -> Error {
    Error::Unavailable(format!("no answer from E2B to {what}: {}", holdfast_http::root_cause(error)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_and_nothing_else() {
        let read =
            |value: &str| wait(&HeaderMap::from_iter([("w".parse().unwrap(), value.parse().unwrap())]), "w");
        assert_eq!(read("2"), Some(Duration::from_secs(2)));
        assert_eq!(read("Sun, 06 Nov 1994 08:49:37 GMT"), Some(Duration::ZERO));
        assert!(read("Fri, 01 Jan 2100 00:00:00 GMT").unwrap() > Duration::from_hours(24));
        assert_eq!(["-1", "NaN", "1e99", "soon"].map(read), [None; 4]);
    }
}
