//! `[sandboxes.e2b]` and `[sandboxes.modal]`. Neither has a default address, so nothing is dialled unasked.

use std::time::Duration;

use serde::Deserialize;
use url::Url;

use crate::{Error, Secret, section, values::period};

/// Longer than the 70 s after which E2B gives up on a request.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(75);
const CALL_TIMEOUT: Duration = Duration::from_mins(4);
/// The most that either cloud allows.
const MAX_RUN: Duration = Duration::from_hours(24);

section!(E2b {
    url: Option<Url> = None,
    api_key: Option<Secret> = None,
    gateway_url: Option<String> = None,
    #[serde(deserialize_with = "period")]
    max_run: Duration = MAX_RUN,
    #[serde(deserialize_with = "period")]
    request_timeout: Duration = REQUEST_TIMEOUT,
    #[serde(deserialize_with = "period")]
    call_timeout: Duration = CALL_TIMEOUT,
});

section!(Modal {
    url: Option<Url> = None,
    token_id: Option<Secret> = None,
    token_secret: Option<Secret> = None,
    environment: String = String::new(),
    gateway_url: Option<String> = None,
    #[serde(deserialize_with = "period")]
    max_run: Duration = MAX_RUN,
    #[serde(deserialize_with = "period")]
    memory_kept: Duration = Duration::from_hours(7 * 24),
    #[serde(deserialize_with = "period")]
    restore_timeout: Duration = Duration::from_mins(1),
    #[serde(deserialize_with = "period")]
    request_timeout: Duration = REQUEST_TIMEOUT,
    #[serde(deserialize_with = "period")]
    call_timeout: Duration = CALL_TIMEOUT,
});

pub(super) fn check(section: &str, url: Option<&Url>, max_run: Duration) -> Result<(), Error> {
    if url.is_some_and(|url| url.scheme() != "https" || url.authority().contains('@')) {
        return Err(Error::new(
            format!("sandboxes.{section}.url"),
            "must be an https URL with no user in it",
        ));
    }
    if !(Duration::from_secs(1)..=MAX_RUN).contains(&max_run) {
        return Err(Error::new(format!("sandboxes.{section}.max_run"), "must be from 1s to 24h"));
    }
    Ok(())
}
