//! How a link speaks someone else's frames. Pings, bounds, reports and binary frames stay as they are.

use futures_util::future::BoxFuture;
use holdfast_machines::disconnect::Cause;
use tokio_tungstenite::tungstenite::Message;

use crate::hub::{Link, Outgoing};

pub trait Dialect: Send + Sync {
    /// Handles a text frame. The next is not read until this returns.
    fn receive<'a>(&'a self, link: &'a Link, text: &'a str) -> BoxFuture<'a, ()>;

    /// What to send for an event, a native frame or live traffic. To send more, push it to the link.
    fn translate(&self, link: &Link, item: Outgoing) -> Option<Message>;

    fn close_for(&self, cause: Cause) -> Close {
        cause.into()
    }
}

/// How Holdfast closes a link.
#[derive(Clone)]
pub struct Close {
    /// Sent just before the close frame.
    pub last_frame: Option<String>,
    pub code: u16,
    pub reason: &'static str,
}

impl From<Cause> for Close {
    fn from(cause: Cause) -> Self {
        let (_, code, reason) = cause.describe();
        Self { last_frame: None, code, reason }
    }
}
