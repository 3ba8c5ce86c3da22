//! The log: one JetStream stream, with a subject to each session.
//!
//! The log's epoch is part of every subject. A process that has not yet noticed a wipe therefore cannot
//! write to the new log, or read from it, under the old log's numbering.

mod follow;
mod read;

use std::{sync::Arc, time::Duration};

use async_nats::{
    Request,
    header::NATS_MESSAGE_ID,
    jetstream::{self, stream},
};
use bytes::Bytes;
use holdfast_machines::resume::Extent;
use holdfast_protocol::{Event, LogEpoch, Position, SessionId, Timestamp, messages::LOG_PREFIX, to_json};
use serde::Deserialize;
use tokio::time::Instant;

pub use self::follow::Follower;
use crate::{Bus, Error, connection::TIMEOUT, trace};

const STREAM: &str = holdfast_protocol::messages::LOG_STREAM;
const RETRY_APPEND_AFTER: Duration = Duration::from_millis(50);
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

#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub extent: Extent,
    pub bytes: u64,
    pub oldest_stored_at: Timestamp,
}

#[derive(Clone, Debug)]
pub struct Stored {
    pub position: Position,
    /// By the NATS server's clock.
    pub stored_at: Timestamp,
    pub bytes: u64,
    /// `None` for the marker that [`Log::trim`] leaves.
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
        let content = session.and_then(|session| match serde_json::from_slice(payload) {
            Ok(event) => Some((session, event)),
            Err(error) => {
                tracing::error!(%session, position.sequence, "skipped a log entry that is not an event: {error}");
                None
            }
        });
        let bytes = (RECORD_OVERHEAD + subject.len() + header_bytes + payload.len()) as u64;
        Self { position, stored_at, bytes, content }
    }
}

/// JetStream's answer to a publish.
#[derive(Deserialize)]
struct Receipt {
    error: Option<jetstream::Error>,
    seq: Option<u64>,
}

#[derive(Clone)]
pub struct Log {
    bus: Bus,
    options: LogOptions,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    epoch: parking_lot::Mutex<Option<LogEpoch>>,
    /// The latest answer, and when its request was sent.
    usage: tokio::sync::Mutex<Option<(Instant, Result<Usage, Error>)>>,
    readers: read::Readers,
}

impl Log {
    pub fn new(bus: Bus, options: LogOptions) -> Self {
        Self { bus, options, shared: Arc::default() }
    }

    pub fn dedupe_window(&self) -> Duration {
        self.options.dedupe_window
    }

    /// The kept stretch as of some moment after this call began. Makes the log if there is none.
    pub async fn extent(&self) -> Result<Extent, Error> {
        Ok(self.usage().await?.extent)
    }

    /// Callers who arrive while a request is under way share the next one, so a crowd costs a few.
    pub async fn usage(&self) -> Result<Usage, Error> {
        let asked = Instant::now();
        let mut latest = self.shared.usage.lock().await;
        match &*latest {
            Some((sent, usage)) if *sent > asked => usage.clone(),
            _ => {
                let sent = Instant::now();
                let usage = self.fetch_usage().await;
                *latest = Some((sent, usage.clone()));
                usage
            }
        }
    }

    async fn fetch_usage(&self) -> Result<Usage, Error> {
        let if_missing = self.config(LogEpoch(rand::random()));
        let stream = self.bus.bounded(self.bus.jetstream.get_or_create_stream(if_missing)).await?;
        let stream::Info { config, state, .. } = stream.cached_info();
        let token = config.subjects.first().and_then(|subject| subject.split('.').nth_back(1));
        let epoch = token.and_then(|token| u64::from_str_radix(token, 16).ok()).map(LogEpoch);
        let epoch =
            epoch.ok_or_else(|| Error::Settings(format!("stream {STREAM} was not made by Holdfast")))?;
        *self.shared.epoch.lock() = Some(epoch);

        let last = state.last_sequence;
        let dropped_through = if state.messages == 0 { last } else { state.first_sequence.saturating_sub(1) };
        let extent = Extent { epoch, dropped_through, last };
        Ok(Usage { extent, bytes: state.bytes, oldest_stored_at: state.first_timestamp })
    }

    /// Brings an existing log's limits in line with the settings.
    pub async fn apply_options(&self) -> Result<(), Error> {
        let config = self.config(self.extent().await?.epoch);
        self.bus.bounded(self.bus.jetstream.update_stream(config)).await.map(drop)
    }

    fn config(&self, epoch: LogEpoch) -> stream::Config {
        // There is no `max_age`: the trimmer drops old events, because it notes whose they were.
        stream::Config {
            name: STREAM.into(),
            subjects: vec![subject(epoch, Scope::All)],
            max_bytes: self.options.max_bytes.try_into().unwrap_or(i64::MAX),
            duplicate_window: self.options.dedupe_window,
            num_replicas: self.bus.options.replicas,
            deny_delete: true,
            ..Default::default()
        }
    }

    /// Stores an event, trying for up to `patience`. A repeat within the dedupe window is stored once,
    /// and returns the first one's position.
    #[tracing::instrument(name = "log append", skip_all, fields(%session, otel.kind = "producer"))]
    pub async fn append(
        &self,
        session: SessionId,
        event: &Event,
        patience: Duration,
    ) -> Result<Position, Error> {
        self.append_under(trace::current().as_deref(), session, event, patience).await
    }

    /// [`Log::append`] with no span of its own.
    pub async fn append_under(
        &self,
        traceparent: Option<&str>,
        session: SessionId,
        event: &Event,
        patience: Duration,
    ) -> Result<Position, Error> {
        let began = Instant::now();
        loop {
            let limit = patience.saturating_sub(began.elapsed()).min(TIMEOUT);
            let error = match self.bus.within(limit, self.try_append(traceparent, session, event)).await {
                Ok(Ok(position)) => return Ok(position),
                Ok(Err(error)) | Err(error) => error,
            };
            *self.shared.epoch.lock() = None;
            tokio::time::sleep(RETRY_APPEND_AFTER).await;
            if began.elapsed() >= patience {
                return Err(error);
            }
        }
    }

    async fn try_append(
        &self,
        traceparent: Option<&str>,
        session: SessionId,
        event: &Event,
    ) -> Result<Position, Error> {
        let known = *self.shared.epoch.lock();
        let epoch = match known {
            Some(epoch) => epoch,
            None => Box::pin(self.extent()).await?.epoch,
        };
        let mut headers = trace::headers(traceparent);
        // The kind keeps a client's ids from ever shadowing those of state changes.
        headers.insert(NATS_MESSAGE_ID, format!("{session}.{}.{}", event.kind, event.id));
        // A plain request, since the library's JetStream publish adds two timers to the caller's.
        let request = Request::new().headers(headers).payload(to_json(event).into()).timeout(None);
        let reply = self.bus.client.send_request(subject(epoch, Scope::Session(session)), request).await;
        match serde_json::from_slice(&reply.map_err(Error::unavailable)?.payload)
            .map_err(Error::unavailable)?
        {
            Receipt { error: Some(error), .. } => Err(Error::unavailable(error)),
            Receipt { seq: Some(sequence @ 1..), .. } => Ok(Position { epoch, sequence }),
            Receipt { .. } => Err(Error::unavailable("a receipt had no sequence")),
        }
    }

    /// Drops everything up to and including `through`.
    pub async fn trim(&self, through: Position) -> Result<(), Error> {
        let extent = self.extent().await?;
        if extent.epoch != through.epoch {
            return Ok(());
        }
        if through.sequence >= extent.last {
            // An empty stream has only a side file to remember its numbering by, and a crash can lose that.
            let marker = format!("{LOG_PREFIX}.{:016x}.marker", extent.epoch.0);
            let headers = trace::headers(trace::current().as_deref());
            let publish =
                async { self.bus.jetstream.publish_with_headers(marker, headers, Bytes::new()).await?.await };
            self.bus.bounded(publish).await?;
        }
        self.bus.bounded(self.stream().await?.purge().sequence(through.sequence + 1)).await.map(drop)
    }

    async fn stream(&self) -> Result<stream::Stream<()>, Error> {
        self.bus.jetstream.get_stream_no_info(STREAM).await.map_err(Error::unavailable)
    }
}

fn subject(epoch: LogEpoch, scope: Scope) -> String {
    match scope {
        Scope::All => format!("{LOG_PREFIX}.{:016x}.*", epoch.0),
        Scope::Session(session) => format!("{LOG_PREFIX}.{:016x}.{session}", epoch.0),
    }
}
