//! Gets a connection a new token before the one that it has expires.

use std::time::Duration;

use futures_util::{FutureExt, future::BoxFuture};
use tokio::time::{Instant, sleep};

use crate::Client;

/// The first try is this long before the expiry, or halfway there if that is later.
const LEAD: Duration = Duration::from_mins(2);
const SHORTEST_WAIT: Duration = Duration::from_millis(250);
/// Keeps the sum with the present time from overflowing.
const LONGEST_LIFE: Duration = Duration::from_hours(24 * 366);

pub struct Renewal {
    client: Client,
    /// The last that the gateway was sent.
    token: String,
    expires_at: Instant,
    next: BoxFuture<'static, String>,
}

impl Renewal {
    /// Does nothing until [`Self::expires_in`] is called.
    pub fn new(client: &Client) -> Self {
        let (token, next) = (client.token.lock().clone(), std::future::pending().boxed());
        Self { client: client.clone(), token, expires_at: Instant::now(), next }
    }

    /// Takes the gateway's word, from a `hello` or a `renewed`.
    pub fn expires_in(&mut self, millis: u64) {
        self.expires_at = Instant::now() + Duration::from_millis(millis).min(LONGEST_LIFE);
        self.schedule();
    }

    /// The next token to send. If the gateway does not confirm it, another follows. Safe to cancel.
    pub async fn next_token(&mut self) -> String {
        self.token = (&mut self.next).await;
        self.schedule();
        self.token.trim().to_owned()
    }

    fn schedule(&mut self) {
        if self.client.refresh.is_none() {
            return;
        }
        let (client, old) = (self.client.clone(), self.token.clone());
        let left = self.expires_at.saturating_duration_since(Instant::now());
        let wait = sleep((left / 2).max(left.saturating_sub(LEAD)).max(SHORTEST_WAIT));
        self.next = async move {
            wait.await;
            // In a task, so that a lost connection does not cancel the owner's function halfway.
            tokio::spawn(newer_token(client, old.clone())).await.unwrap_or(old)
        }
        .boxed();
    }
}

/// Links that share a client refresh its token once between them. A failure gives `old` again: the token is
/// still good, and the error comes out of the refresh that follows its expiry.
async fn newer_token(client: Client, old: String) -> String {
    let _alone = client.refreshing.lock().await;
    let is_replaced = *client.token.lock() != old;
    if !is_replaced
        && let Some(refresh) = &client.refresh
        && let Ok(token) = refresh().await
    {
        *client.token.lock() = token;
    }
    client.token.lock().clone()
}
