//! The truth, in Postgres.
//!
//! Reads are methods of [`Store`]. Writes are methods of [`Tx`], which commits a state change together
//! with its events. Methods are named noun first, and each table has a module.
//!
//! Queries are checked at compile time, against the descriptions in `.sqlx/`. After changing a query or adding a
//! migration, run `scripts/prepare-queries`. An argument `as _` is one of our own types, and a column is given one by
//! its name: `AS "session: SessionId"`. The compiler takes those on trust, and also a `!`, which says "never NULL".

mod admission;
mod apps;
mod archive;
mod commands;
mod erasures;
mod gateways;
mod health;
mod holds;
mod idempotency;
mod keys;
mod leases;
mod limits;
mod link_places;
mod links;
mod lobbies;
mod notifications;
mod outbox;
mod overview;
mod partitions;
mod pool;
mod previews;
mod registrations;
mod revocations;
mod sandbox_requests;
mod sandboxes;
mod sessions;
mod setups;
mod streams;
mod tasks;
mod tenants;
mod tool_calls;
mod trims;
mod turns;
mod usage;
mod webhooks;
mod wolf_hosts;

use std::{str::FromStr, sync::Arc};

use holdfast_protocol::Timestamp;
use sqlx::{
    ConnectOptions, Postgres,
    postgres::{PgArguments, PgConnectOptions, PgQueryResult},
    query,
    query::Query,
    query_scalar,
};
use tokio::sync::Notify;

pub use crate::{
    admission::{NewTaskRow, Settled},
    apps::{AppKey, AppRow, DueApp},
    archive::{ArchiveQuery, Expiry, NewRun},
    commands::{CommandExit, NewCommandRow, RunningCommand},
    erasures::{ErasedRow, RunningErasure},
    idempotency::{Claim, IdempotencyKey},
    leases::{LeaseKey, LobbyKey, SandboxKey, TaskKey, ToolCallKey, WebhookKey, WolfDuty, WolfKey},
    links::LinkRow,
    lobbies::{LobbyRow, NewLobby},
    notifications::{Subscription, Topic},
    outbox::{OutboxBatch, OutboxRow, Reject},
    partitions::{Archived, Scanned},
    registrations::RegistrationRow,
    revocations::RevocationRow,
    sandbox_requests::{Asked, RequestId},
    sandboxes::SandboxRow,
    sessions::{SessionRow, list::SessionFilter},
    setups::SetupRow,
    streams::StreamLock,
    tasks::{Labels, TaskBody, TaskFilter, TaskRow},
    tenants::{TenantRow, TenantStatus},
    trims::SessionTrim,
    usage::{EventCount, UsageFilter},
    webhooks::{DueDelivery, NewDelivery, Subscriber, WebhookRow},
};

// `scripts/prepare-queries` changes this variable to have the queries expanded again. Only the test build depends on
// it, so no crate that uses this one is rebuilt.
#[cfg(test)]
const _: Option<&str> = option_env!("SQLX_OFFLINE_DIR");

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("Postgres: {0}")]
    Query(#[source] sqlx::Error),
    #[error("Postgres migrations: {0}")]
    Migration(#[from] sqlx::migrate::MigrateError),
    #[error("stored JSON: {0}")]
    Json(#[from] serde_json::Error),
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        health::note(&error);
        Self::Query(error)
    }
}

impl Error {
    /// For a caller that has stopped waiting.
    pub fn timed_out() -> Self {
        Self::Query(sqlx::Error::Io(std::io::ErrorKind::TimedOut.into()))
    }

    /// Whether the server was away or busy, as opposed to a fault in what we asked of it.
    pub fn is_retryable(&self) -> bool {
        match self {
            // SQLSTATE classes: connection, read-only or timed-out transaction, rollback, resources, shutdown.
            Self::Query(sqlx::Error::Database(error)) => error.code().is_some_and(|code| {
                ["08", "25", "40", "53", "57"].iter().any(|class| code.starts_with(class))
            }),
            Self::Query(error) => {
                use sqlx::Error::*;
                matches!(error, Io(_) | Tls(_) | Protocol(_) | PoolTimedOut | PoolClosed)
            }
            Self::Migration(_) | Self::Json(_) => false,
        }
    }
}

pub type Result<T> = std::result::Result<T, Error>;

/// The version of a row's state. Postgres raises it at each write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(i64);

/// How a compare-and-set went. Losing is routine: someone else has acted on newer facts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Write {
    Done,
    Superseded,
}

impl From<PgQueryResult> for Write {
    fn from(result: PgQueryResult) -> Self {
        if result.rows_affected() == 0 { Self::Superseded } else { Self::Done }
    }
}

#[derive(Clone)]
pub struct Store {
    pool: pool::Pool,
    notifications: Arc<notifications::Notifications>,
    outbox_filled: Arc<Notify>,
}

impl Store {
    /// Connects when first used.
    pub fn new(url: &str, application: &str, max_connections: u32) -> Result<Self> {
        let options = PgConnectOptions::from_str(url)?
            .application_name(application)
            // A process that is frozen in mid-transaction must not keep its locks.
            .options([("idle_in_transaction_session_timeout", "10s"), ("statement_timeout", "15s")])
            .disable_statement_logging();
        Ok(Self {
            pool: pool::Pool::new(options, max_connections),
            notifications: Arc::default(),
            outbox_filled: Arc::default(),
        })
    }

    /// Safe to run from any number of processes at once.
    pub async fn migrate(&self) -> Result<()> {
        // Not from the pool, which would hide why the server cannot be reached.
        let mut connection = self.pool.connect_options().connect().await?;
        query!("SET statement_timeout = 0").execute(&mut connection).await?;
        let mut migrator = sqlx::migrate!();
        // During an upgrade, an old replica may start beside a newer schema.
        migrator.set_ignore_missing(true);
        Ok(migrator.run_direct(None, &mut connection, false).await?)
    }

    /// Like [`Self::now`], and on a connection of its own, so that a failure has its cause.
    pub async fn reach(&self) -> Result<Timestamp> {
        let mut connection = self.pool.connect_options().connect().await?;
        Ok(query_scalar!(r#"SELECT now() AS "now!""#).fetch_one(&mut connection).await?)
    }

    pub async fn now(&self) -> Result<Timestamp> {
        Ok(query_scalar!(r#"SELECT now() AS "now!""#).fetch_one(&self.pool).await?)
    }

    /// `traceparent` goes with the transaction's events, so that their trace continues past the outbox.
    pub async fn begin(&self, traceparent: Option<String>) -> Result<Tx> {
        let (mut inner, _turn) = self.pool.begin().await?;
        let now = query_scalar!(r#"SELECT now() AS "now!""#).fetch_one(&mut *inner).await?;
        Ok(Tx {
            inner,
            _turn,
            now,
            traceparent,
            events: Vec::new(),
            outbox_filled: self.outbox_filled.clone(),
        })
    }
}

/// A transaction. Dropping it undoes it.
pub struct Tx {
    inner: sqlx::Transaction<'static, Postgres>,
    _turn: holdfast_shares::Turn,
    now: Timestamp,
    traceparent: Option<String>,
    events: Vec<(holdfast_protocol::SessionId, holdfast_protocol::Change, Option<String>)>,
    outbox_filled: Arc<Notify>,
}

impl Tx {
    /// Postgres's clock, which all stored deadlines use, so replicas need not agree on the time.
    pub fn now(&self) -> Timestamp {
        self.now
    }

    #[tracing::instrument(name = "postgres commit", skip_all, fields(otel.kind = "client"))]
    pub async fn commit(mut self) -> Result<()> {
        let any_events = self.outbox_write().await?;
        self.inner.commit().await?;
        if any_events {
            self.outbox_filled.notify_one();
        }
        Ok(())
    }
}

/// Rows removed by one statement of a clean-up, which keeps its locks short.
const PRUNE_BATCH: i64 = 1000;

impl Store {
    /// Runs a `DELETE` that is limited to [`PRUNE_BATCH`] rows. True if more may be left.
    async fn prune(&self, delete: Query<'_, Postgres, PgArguments>) -> Result<bool> {
        Ok(delete.execute(&self.pool).await?.rows_affected() == PRUNE_BATCH.cast_unsigned())
    }
}

/// Advisory locks of which there is one for each name.
#[derive(Clone, Copy)]
enum LockClass {
    AdmissionOfSession = 1,
    Lane = 2,
    Limits = 3,
}

impl Tx {
    /// Names may share a lock, which is harmless since they are taken in the locks' own order.
    async fn advisory_lock_names(&mut self, class: LockClass, names: &[&str]) -> Result<()> {
        let lock = query!(
            "SELECT pg_advisory_xact_lock($1, key) FROM (SELECT DISTINCT hashtext(unnest($2::text[])) AS key ORDER BY 1) keys",
            class as i32,
            names as _,
        );
        lock.execute(&mut *self.inner).await?;
        Ok(())
    }

    /// Waits for one of Postgres's advisory locks, and holds it until this transaction ends.
    async fn advisory_lock(&mut self, key: i64) -> Result<()> {
        query!("SELECT pg_advisory_xact_lock($1)", key).execute(&mut *self.inner).await?;
        Ok(())
    }
}
