//! What every edge reads from an HTTP request: the caller, an id and the body.

use std::{str::FromStr, time::Duration};

use axum::{
    body::Body,
    http::{HeaderMap, header},
};
use holdfast_protocol::{ErrorCode, EventId, json::replace_lone_surrogates};
use http_body_util::BodyExt;

use crate::{
    Gateway,
    auth::Caller,
    failure::{Failure, Result, no_such},
    shares::{charge_body, spend_body},
};

const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// A client that is still sending when we hang up sees a reset instead of our refusal.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(1);

pub fn bearer(gateway: &Gateway, headers: &HeaderMap) -> Result<Caller> {
    gateway.admit(gateway.keys.verify_token(bearer_text(headers)?)?)
}

pub fn bearer_text(headers: &HeaderMap) -> Result<&str> {
    let value = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
    let token = value
        .and_then(|value| value.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    let (_, token) =
        token.ok_or_else(|| Failure::new(ErrorCode::Unauthorized, "send `Authorization: Bearer TOKEN`"))?;
    Ok(token.trim())
}

pub fn parse_id<T: FromStr>(text: &str, name: &str) -> Result<T> {
    // Ids are opaque, so one that could be an id and is not ours is simply not found.
    text.parse::<EventId>()?;
    text.parse().map_err(|_| no_such(name))
}

/// The body as JSON text, with U+FFFD for whatever is not text.
pub async fn read_text(gateway: &Gateway, body: Body) -> Result<String> {
    Ok(replace_lone_surrogates(&String::from_utf8_lossy(&read_message(gateway, body).await?)).into_owned())
}

pub async fn read_message(gateway: &Gateway, body: Body) -> Result<Vec<u8>> {
    read_body(body, gateway.settings().gateway.max_message_bytes()).await
}

pub async fn read_body(body: Body, limit: usize) -> Result<Vec<u8>> {
    let late =
        |_| Failure::new(ErrorCode::RequestTimeout, format!("the body must arrive within {BODY_TIMEOUT:?}"));
    tokio::time::timeout(BODY_TIMEOUT, collect(body, limit)).await.map_err(late)?
}

async fn collect(mut body: Body, limit: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|_| Failure::new(ErrorCode::InvalidRequest, "the body was cut short"))?;
        let Some(chunk) = frame.data_ref() else { continue };
        let fits = match bytes.len() + chunk.len() {
            size if size > limit => {
                Err(Failure::new(ErrorCode::TooLarge, format!("a body may be at most {limit} bytes")))
            }
            size => charge_body(size),
        };
        if let Err(failure) = fits {
            let _ = tokio::time::timeout(DISCARD_TIMEOUT, async {
                while let Some(Ok(_)) = body.frame().await {}
            })
            .await;
            return Err(failure);
        }
        bytes.extend_from_slice(chunk);
    }
    spend_body(bytes.len()).map(|()| bytes)
}
