//! Reading what a server sent, without trusting its size or its shape.

use reqwest::Response;
use serde::de::DeserializeOwned;

use crate::Error;

/// Stops reading as soon as the body is longer than `max_bytes`.
pub async fn read_body(mut response: Response, max_bytes: usize) -> Result<Vec<u8>, Error> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        if body.len() + chunk.len() > max_bytes {
            return Err(Error::TooLong { max_bytes });
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

/// Leaves out the parser's own message, which quotes the input and so may hold a secret.
pub fn parse_json<T: DeserializeOwned>(body: &[u8]) -> Result<T, Error> {
    holdfast_protocol::json::parse_lossy(body).map_err(|error| {
        let what = if error.is_data() { "JSON of another shape" } else { "not JSON" };
        Error::Malformed(format!("{what}, at column {}", error.column()))
    })
}
