//! One partition of the log: a JetStream stream with a subject to each session, and behind that its archive.
//!
//! A service runs [`Log::keep_open`], and all other calls use the connection that it has opened. Nothing else
//! makes the stream, so a read finds a missing log and leaves it missing.
//!
//! The log's id is part of every subject. A process that has not yet noticed a wipe therefore cannot
//! write to the new log, or read from it, under the old log's numbering.

mod append;
mod batch;
mod config;
mod connection;
mod epoch;
mod follow;
mod health;
mod open;
mod read;
mod replay;
mod replay_back;

use std::{sync::Arc, time::Duration};

use async_nats::jetstream::stream;
use holdfast_machines::resume::Extent;
use holdfast_protocol::{
    Event, LogEpoch, Position, SessionId, Timestamp,
    messages::{LOG_PREFIX, log_stream},
};
use tokio::{sync::watch, time::Instant};

pub use self::{
    append::Appended,
    follow::Follower,
    replay::{Page, Read, Wanted},
};
use self::{connection::Connection, health::Health};
use crate::{Bus, Error, connection::TIMEOUT};

/// What JetStream's file store adds to each message.
const RECORD_OVERHEAD: usize = 34;

#[derive(Clone, Copy, Debug)]
pub struct LogOptions {
    pub max_bytes: u64,
    pub dedupe_window: Duration,
}

#[derive(Clone, Copy, Debug)]
pub enum Scope {
    All,
    Session(SessionId),
}

#[derive(Clone, Debug)]
pub struct Usage {
    pub extent: Extent,
    pub bytes: u64,
    pub max_bytes: u64,
    pub oldest_stored_at: Timestamp,
    pub last_stored_at: Timestamp,
    /// Its events reach [`crate::Live`].
    pub is_republished: bool,
    /// The node that stores first. `None` unless NATS is a cluster.
    pub leader: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Stored {
    pub position: Position,
    /// By the NATS server's clock.
    pub stored_at: Timestamp,
    pub bytes: u64,
    /// `None` for a marker.
    pub content: Option<(SessionId, Event)>,
}

impl Stored {
    fn new(
        position: Position,
        stored_at: Timestamp,
        subject: &str,
        payload: &[u8],
        header_bytes: usize,
    ) -> Self {
        let session = subject.rsplit('.').next().and_then(|token| token.parse().ok());
        let content =
            session.and_then(|session| Some((session, parse_event(session, position.sequence, payload)?)));
        let bytes = (RECORD_OVERHEAD + subject.len() + header_bytes + payload.len()) as u64;
        Self { position, stored_at, bytes, content }
    }
}

pub(crate) fn parse_event(session: SessionId, sequence: u64, payload: &[u8]) -> Option<Event> {
    let skip =
        |error: &_| tracing::error!(%session, sequence, "skipped a log entry that is not an event: {error}");
    serde_json::from_slice(payload).inspect_err(skip).ok()
}

#[derive(Clone)]
pub struct Log {
    bus: Bus,
    partition: u8,
    options: LogOptions,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    /// `None` while the log is not open.
    connection: watch::Sender<Option<Arc<Connection>>>,
    health: Health,
    /// The latest answer, and when its request was sent.
    usage: tokio::sync::Mutex<Option<(Instant, Result<Usage, Error>)>>,
    readers: read::Readers,
}

impl Log {
    pub fn new(bus: Bus, partition: u8, options: LogOptions) -> Self {
        Self { bus, partition, options, shared: Arc::default() }
    }

    pub fn partition(&self) -> u8 {
        self.partition
    }

    fn stream_name(&self) -> String {
        log_stream(self.partition)
    }

    pub fn dedupe_window(&self) -> Duration {
        self.options.dedupe_window
    }

    /// What JetStream has, as of some moment after this call began.
    pub async fn extent(&self) -> Result<Extent, Error> {
        Ok(self.usage().await?.extent)
    }

    /// Callers who arrive while a request is under way share the next one, so a crowd costs a few.
    pub async fn usage(&self) -> Result<Usage, Error> {
        let asked = Instant::now();
        let connection = self.connection().await?;
        let mut latest = self.shared.usage.lock().await;
        match &*latest {
            Some((sent, usage)) if *sent > asked => usage.clone(),
            _ => {
                let sent = Instant::now();
                let usage = connection.usage().await;
                *latest = Some((sent, usage.clone()));
                usage
            }
        }
    }

    /// From about a second ago at most, while NATS answers. It costs no request, and is `None` unless the log is open.
    pub fn recent_usage(&self) -> Option<Usage> {
        self.current()?.recent_usage()
    }

    /// Drops everything up to and including `through`.
    pub async fn trim(&self, through: Position) -> Result<(), Error> {
        let connection = self.connection().await?;
        let extent = connection.usage().await?.extent;
        if !extent.epochs.contains(through) {
            return Ok(());
        }
        if extent.skip_missing(through.sequence) >= extent.last {
            // An empty stream has only a side file to remember its numbering by, and a crash can lose that.
            // There may be room for the marker only once the rest has gone.
            connection.purge_through(through.sequence.saturating_sub(1)).await?;
            connection.append_marker().await?;
        }
        connection.purge_through(through.sequence).await
    }

    fn current(&self) -> Option<Arc<Connection>> {
        self.shared.connection.borrow().clone().filter(|connection| connection.is_good())
    }

    /// Waits for the log to be opened again if the server is there, and otherwise fails at once.
    async fn connection(&self) -> Result<Arc<Connection>, Error> {
        if let Some(connection) = self.current() {
            return Ok(connection);
        }
        self.bus.check_connected()?;
        self.shared.health.check()?;
        let mut changes = self.shared.connection.subscribe();
        let opened = changes.wait_for(|connection| connection.as_ref().is_some_and(|it| it.is_good()));
        let opened = Box::pin(self.bus.within(TIMEOUT, async { opened.await.ok()?.clone() })).await;
        opened.ok().flatten().ok_or_else(not_open)
    }
}

fn not_open() -> Error {
    Error::unavailable("the log is not open yet")
}

/// `last` is a session, a kind of marker or `*`.
fn subject(log: LogEpoch, last: impl std::fmt::Display) -> String {
    format!("{LOG_PREFIX}.{:016x}.{last}", log.0)
}

/// The id in a stream's subjects.
fn id_of(stream: &stream::Info) -> Result<LogEpoch, Error> {
    let token = stream.config.subjects.first().and_then(|subject| subject.split('.').nth_back(1));
    let id = token.and_then(parse_id);
    id.ok_or_else(|| Error::Settings(format!("stream {} was not made by Holdfast", stream.config.name)))
}

pub(crate) fn parse_id(hex: &str) -> Option<LogEpoch> {
    u64::from_str_radix(hex, 16).ok().map(LogEpoch)
}
