//! Every lease and hold.
//!
//! - A [`Lease`] is in Postgres, and says who may write a row. It is the truth.
//! - A [`Claimant`]'s leases and a process's [`Holds`] are in Redis, behind [`Fencing`]. They only say who is probably
//!   alive, and give no right to write.
//!
//! An empty Redis looks like a world in which everyone has died. So every script keeps a short-lived
//! key that says since when Redis has been in unbroken use, and until that is one lease period ago, an
//! absence proves nothing ([`Presence::Unsure`], [`holdfast_machines::holds::HoldsReading::Unsure`]).

mod holds;
pub mod lease;
mod presence;

use std::time::Duration;

use redis::{
    Script, ScriptInvocation, TlsCertificates,
    aio::{ConnectionManager, ConnectionManagerConfig},
};
use tracing::{Instrument, Span};

pub use crate::{
    holds::{Hold, Holds},
    lease::{Lease, count_fenced},
    presence::{Claimant, Presence},
};

#[derive(Debug, thiserror::Error)]
#[error("Redis: {0}")]
pub struct Error(#[from] redis::RedisError);

const TIMEOUT: Duration = Duration::from_secs(1);

/// A script from `lua/`, behind the prelude that they all share.
macro_rules! script {
    ($file:literal) => {{
        static SCRIPT: std::sync::LazyLock<redis::Script> = std::sync::LazyLock::new(|| {
            redis::Script::new(concat!(include_str!("lua/prelude.lua"), include_str!(concat!("lua/", $file))))
        });
        &*SCRIPT
    }};
}
use script;

#[derive(Clone)]
pub struct Fencing {
    connection: ConnectionManager,
    period: Duration,
}

impl Fencing {
    /// Connects when first used. `period` is how long a lease lasts, and must be the same in every process.
    pub fn new(url: &str, ca_pem: Option<Vec<u8>>, period: Duration) -> Result<Self, Error> {
        let client = match ca_pem {
            None => redis::Client::open(url)?,
            root_cert => redis::Client::build_with_tls(url, TlsCertificates { client_tls: None, root_cert })?,
        };
        // Callers have their own schedules, so a call fails at once rather than waiting for the server.
        let config = ConnectionManagerConfig::new()
            .set_number_of_retries(0)
            .set_connection_timeout(Some(TIMEOUT))
            .set_response_timeout(Some(TIMEOUT));
        Ok(Self { connection: ConnectionManager::new_lazy_with_config(client, config)?, period })
    }

    /// Often enough that three renewals in a row may fail.
    pub fn renew_every(&self) -> Duration {
        self.period / 4
    }

    pub async fn check(&self) -> Result<(), Error> {
        Ok(redis::cmd("PING").query_async(&mut self.connection.clone()).await?)
    }

    /// Skips the wait that follows a start of Redis. Only for a caller who knows that no holder is running.
    pub async fn declare_settled(&self) -> Result<(), Error> {
        self.run(&self.invoke(script!("settle.lua"))).await
    }

    fn invoke(&self, script: &'static Script) -> ScriptInvocation<'static> {
        script.arg(self.period.as_millis())
    }

    async fn run<T: redis::FromRedisValue>(&self, script: &ScriptInvocation<'_>) -> Result<T, Error> {
        // Renewals belong to no trace, and would each begin one.
        let span = if Span::current().is_none() {
            Span::none()
        } else {
            tracing::info_span!("redis", otel.kind = "client")
        };
        Ok(script.invoke_async(&mut self.connection.clone()).instrument(span).await?)
    }
}

/// Never reused, so a process cannot be taken for its own earlier self.
fn fresh_token() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}
