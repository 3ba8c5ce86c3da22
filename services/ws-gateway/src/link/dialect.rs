//! How a link speaks someone else's frames. Pings, bounds, reports and binary frames stay as they are.

use futures_util::future::BoxFuture;
use holdfast_machines::disconnect::Cause;
use tokio_tungstenite::tungstenite::Message;

use super::{Link, Outgoing};

pub trait Dialect: Send + Sync {
    /// Handles a text frame. The next is not read until this returns.
    fn hear<'a>(&'a self, link: &'a Link, text: &'a str) -> BoxFuture<'a, ()>;

    /// What to send for an event, a native frame or live traffic. To send more, push it to the link.
    fn say(&self, link: &Link, item: Outgoing) -> Option<Message>;

    fn farewell(&self, cause: Cause) -> Farewell {
        cause.into()
    }
}

/// How Holdfast closes a link.
#[derive(Clone)]
pub struct Farewell {
    pub last_words: Option<String>,
    pub code: u16,
    pub reason: &'static str,
}

impl From<Cause> for Farewell {
    fn from(cause: Cause) -> Self {
        let (_, code, reason) = cause.describe();
        Self { last_words: None, code, reason }
    }
}
