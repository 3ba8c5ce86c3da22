//! What the three clients share.

use std::{error::Error, io, path::Path};

use reqwest::{Client, ClientBuilder, Response, redirect::Policy};
use serde::de::DeserializeOwned;

const MAX_BODY_BYTES: usize = 16 << 20;

/// Keeps no connection: Wolf takes one request on each, and a kept one would hide a restart.
pub fn client() -> ClientBuilder {
    Client::builder().no_proxy().redirect(Policy::none()).pool_max_idle_per_host(0)
}

pub fn unix_client(socket: &Path) -> reqwest::Result<Client> {
    client().tls_certs_only([]).unix_socket(socket).http1_title_case_headers().build()
}

/// Why there is no usable reply.
#[derive(Debug)]
pub enum Trouble {
    Timeout,
    Forbidden,
    Unreachable(String),
    Garbled(String),
}

impl From<reqwest::Error> for Trouble {
    fn from(error: reqwest::Error) -> Self {
        let causes =
            || std::iter::successors(Some(&error as &(dyn Error + 'static)), |&error| error.source());
        let root = causes().last().map(ToString::to_string).unwrap_or_default();
        let kind = causes().find_map(|cause| cause.downcast_ref().map(io::Error::kind));
        match kind {
            _ if error.is_timeout() => Self::Timeout,
            Some(io::ErrorKind::PermissionDenied) => Self::Forbidden,
            _ if causes().any(|cause| cause.downcast_ref().is_some_and(hyper::Error::is_parse)) => {
                Self::Garbled(root)
            }
            // The head came, so something is alive there.
            _ if error.is_body() || error.is_decode() => Self::Garbled(root),
            _ => Self::Unreachable(root),
        }
    }
}

pub async fn read_body(mut response: Response) -> Result<Vec<u8>, Trouble> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        if body.len() + chunk.len() > MAX_BODY_BYTES {
            return Err(Trouble::Garbled(format!("it is longer than {MAX_BODY_BYTES} bytes")));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

/// The parser's own message could quote a key.
pub fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, Trouble> {
    holdfast_protocol::json::parse_lossy(body).map_err(|error| {
        let what = if error.is_data() { "JSON of another shape" } else { "not JSON" };
        Trouble::Garbled(format!("{what}, at column {}", error.column()))
    })
}
