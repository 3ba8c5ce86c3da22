//! A Holdfast client that reconnects, resumes and resends by itself.
//!
//! ```no_run
//! use holdfast_client::{Client, LinkOptions, Update};
//!
//! # async fn example() -> Result<(), holdfast_client::Error> {
//! let client = Client::new(["http://127.0.0.1:7700"], "TOKEN")?;
//! let session = client.create_session(&Default::default()).await?;
//! let mut link = client.link(session.id, LinkOptions::default());
//!
//! link.writer().publish(&"hello").await?;
//! while let Some(update) = link.next().await? {
//!     if let Update::Event(event) = update {
//!         println!("{}", event.data.as_json());
//!     }
//! }
//! # Ok(())
//! # }
//! ```

mod api;
mod apps;
mod backoff;
mod commands;
mod files;
mod link;
mod lobbies;
mod setup;
mod tasks;
mod tenants;
mod webhooks;

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use futures_util::{FutureExt, future::BoxFuture};
pub use holdfast_protocol as protocol;
use holdfast_protocol::{ErrorCode, Refusal, api::ErrorBody, routes::BASE_PATH};
use parking_lot::Mutex;
pub use reqwest::Body;
use url::Url;

pub use crate::{
    commands::{Attachment, CommandInput, CommandUpdate},
    files::{Download, Watch},
    link::{Link, LinkOptions, Receipt, Update, Writer},
    tasks::{Journal, Recovered, TaskFollower, TaskUpdate},
};

#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("{0}")]
    Unreachable(String),
    /// A gateway's URL or the token is malformed, or the answer was not a gateway's.
    #[error("{0}")]
    Unusable(String),
    /// The link was closed, by its owner or on request. Whether a pending publish was stored is unknown.
    #[error("the link was closed")]
    Closed,
    #[error("the journal: {0}")]
    Journal(Arc<std::io::Error>),
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Journal(Arc::new(error))
    }
}

impl Error {
    pub fn code(&self) -> Option<ErrorCode> {
        if let Self::Refused(refusal) = self { Some(refusal.code) } else { None }
    }

    fn is_retryable(&self) -> bool {
        matches!(self, Self::Unreachable(_)) || self.code().is_some_and(ErrorCode::is_retryable)
    }

    fn from_answer(status: u16, body: &[u8]) -> Self {
        match (serde_json::from_slice::<ErrorBody>(body), status) {
            (Ok(ErrorBody { error }), _) => error.into(),
            // A load balancer with no gateway behind it, most likely.
            (Err(_), 408 | 429 | 500..) => Self::Unreachable(format!("the server answered {status}")),
            (Err(_), _) => Self::Unusable(format!("the server answered {status}, and not as Holdfast does")),
        }
    }

    fn unreachable(url: &Url, mut cause: &dyn std::error::Error) -> Self {
        while let Some(deeper) = cause.source() {
            cause = deeper;
        }
        Self::Unreachable(format!("cannot reach {}: {cause}", url.origin().ascii_serialization()))
    }
}

type Refresh = dyn Fn() -> BoxFuture<'static, Result<String, Error>> + Send + Sync;

/// Cheap to clone. Clones share their token and their choice of gateway.
#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    gateways: Arc<[Url]>,
    failures: Arc<AtomicUsize>,
    token: Arc<Mutex<String>>,
    refresh: Option<Arc<Refresh>>,
    /// Held by the link that is refreshing the token ahead of its expiry.
    refreshing: Arc<tokio::sync::Mutex<()>>,
    patience: Duration,
}

impl Client {
    /// Uses the first gateway, and moves to the next whenever one fails.
    pub fn new(
        gateways: impl IntoIterator<Item: AsRef<str>>,
        token: impl Into<String>,
    ) -> Result<Self, Error> {
        let parse = |text: &str| {
            let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
            url.ok_or_else(|| Error::Unusable(format!("`{text}` is not a URL such as http://127.0.0.1:7700")))
        };
        let gateways: Arc<[Url]> =
            gateways.into_iter().map(|text| parse(text.as_ref())).collect::<Result<_, _>>()?;
        if gateways.is_empty() {
            return Err(Error::Unusable("no gateway was given".into()));
        }
        // Links go straight to the gateway, and calls should take the same way.
        #[expect(
            clippy::disallowed_methods,
            reason = "users build this crate, so it does without holdfast-http"
        )]
        let http = reqwest::Client::builder().no_proxy().connect_timeout(Duration::from_secs(5)).build();
        Ok(Self {
            http: http.map_err(|error| Error::Unusable(error.to_string()))?,
            gateways,
            failures: Arc::default(),
            token: Arc::new(Mutex::new(token.into())),
            refresh: None,
            refreshing: Arc::default(),
            patience: Duration::from_secs(30),
        })
    }

    /// How long a call is retried; by default 30 s. A link never gives up.
    pub fn with_patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Where to get a new token when this one has expired. An open link asks up to two minutes earlier, and
    /// then stays connected.
    pub fn with_refresh<F>(self, refresh: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<String, Error>> + Send + 'static,
    {
        Self { refresh: Some(Arc::new(move || refresh().boxed())), ..self }
    }

    fn attempt(&self, path: &str) -> Attempt {
        let failures = self.failures.load(Ordering::Relaxed);
        let mut url = self.gateways[failures % self.gateways.len()].clone();
        url.set_path(&format!("{}{BASE_PATH}{path}", url.path().trim_end_matches('/')));
        Attempt { url, failures }
    }

    /// Prepares the next try after `error`, or returns the error if there is no point in one.
    async fn recover(&self, attempt: &Attempt, error: &Error) -> Result<(), Error> {
        if let (Some(ErrorCode::TokenExpired), Some(refresh)) = (error.code(), &self.refresh) {
            match refresh().await {
                Ok(token) => *self.token.lock() = token,
                Err(error) if !error.is_retryable() => return Err(error),
                Err(_) => {}
            }
        } else if error.is_retryable() {
            // Many calls may see one gateway fail. Together they move on by one.
            let next = attempt.failures.wrapping_add(1);
            let _ =
                self.failures.compare_exchange(attempt.failures, next, Ordering::Relaxed, Ordering::Relaxed);
        } else {
            return Err(error.clone());
        }
        Ok(())
    }

    fn authorization(&self) -> Result<reqwest::header::HeaderValue, Error> {
        let value = reqwest::header::HeaderValue::try_from(format!("Bearer {}", self.token.lock().trim()));
        let mut value =
            value.map_err(|_| Error::Unusable("the token has characters that no token has".into()))?;
        value.set_sensitive(true);
        Ok(value)
    }
}

struct Attempt {
    url: Url,
    /// The client's count of failures when this gateway was chosen.
    failures: usize,
}
