//! Writing to the log.

use std::time::Duration;

use async_nats::{
    HeaderMap, Request, RequestErrorKind,
    header::NATS_MESSAGE_ID,
    jetstream::{self, ErrorCode},
};
use bytes::Bytes;
use holdfast_protocol::{Event, Position, SessionId, to_json};
use holdfast_telemetry::trace;
use serde::Deserialize;
use tokio::time::Instant;

use super::{Connection, Log, subject};
use crate::{Error, connection::TIMEOUT, trace_headers};

pub(super) const RETRY_AFTER: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Appended {
    pub position: Position,
    /// The log already had an event with this id, at `position`, and stored nothing.
    pub repeat: bool,
}

/// JetStream's answer to a publish.
#[derive(Deserialize)]
struct Receipt {
    error: Option<jetstream::Error>,
    seq: Option<u64>,
    #[serde(default)]
    duplicate: bool,
}

impl Log {
    /// Stores an event, trying for up to `timeout`. A repeat within the dedupe window is stored once.
    #[tracing::instrument(name = "log append", skip_all, fields(%session, otel.kind = "producer"))]
    pub async fn append(
        &self,
        session: SessionId,
        event: &Event,
        timeout: Duration,
    ) -> Result<Appended, Error> {
        self.append_under(trace::current().as_deref(), session, event, timeout).await
    }

    /// [`Log::append`] with no span of its own.
    pub async fn append_under(
        &self,
        traceparent: Option<&str>,
        session: SessionId,
        event: &Event,
        timeout: Duration,
    ) -> Result<Appended, Error> {
        self.append_as(&dedupe_key(session, event), traceparent, session, event, timeout).await
    }

    /// Stores an event whose id the log already has. Only an append with the same `copy` is a repeat of it.
    pub async fn append_copy(
        &self,
        copy: u64,
        session: SessionId,
        event: &Event,
        timeout: Duration,
    ) -> Result<Appended, Error> {
        self.append_as(&format!("{}.{copy}", dedupe_key(session, event)), None, session, event, timeout).await
    }

    async fn append_as(
        &self,
        key: &str,
        traceparent: Option<&str>,
        session: SessionId,
        event: &Event,
        timeout: Duration,
    ) -> Result<Appended, Error> {
        let (began, mut was_full) = (Instant::now(), false);
        loop {
            let attempt = async {
                let connection = self.connection().await?;
                let mut headers = trace_headers::with(traceparent);
                headers.insert(NATS_MESSAGE_ID, key);
                connection.in_one_piece(connection.publish(session, headers, to_json(event).into())).await
            };
            let limit = timeout.saturating_sub(began.elapsed()).min(TIMEOUT);
            let error = match tokio::time::timeout(limit, attempt).await {
                Ok(outcome @ (Ok(_) | Err(Error::TooLarge))) => return outcome,
                Ok(Err(error)) => error,
                // The last try may have had only a moment, and its silence does not outweigh the answer before it.
                Err(_) if was_full && limit < TIMEOUT => Error::Full,
                Err(_) => Error::unavailable("no reply in time"),
            };
            was_full = matches!(error, Error::Full);
            if !was_full {
                self.shared.health.doubt_writes();
            }
            tokio::time::sleep(RETRY_AFTER).await;
            if began.elapsed() >= timeout {
                return Err(self.shared.health.check().err().unwrap_or(error));
            }
        }
    }
}

/// The kind keeps a client's ids from ever shadowing those of state changes.
pub(super) fn dedupe_key(session: SessionId, event: &Event) -> String {
    format!("{session}.{}.{}", event.kind, event.id)
}

impl Connection {
    /// Appends an entry that belongs to no session.
    pub(super) async fn append_marker(&self) -> Result<Appended, Error> {
        let headers = trace_headers::with(trace::current().as_deref());
        self.bus.within(TIMEOUT, self.publish("marker", headers, Bytes::new())).await?
    }

    /// The caller bounds the wait. A plain request, since the library's JetStream publish adds two timers.
    pub(super) async fn publish(
        &self,
        last_token: impl std::fmt::Display,
        headers: HeaderMap,
        payload: Bytes,
    ) -> Result<Appended, Error> {
        let request = Request::new().headers(headers).payload(payload).timeout(None);
        let reply = self.bus.client.send_request(subject(self.epochs.log(), last_token), request).await;
        let reply = reply.map_err(|error| match error.kind() {
            RequestErrorKind::MaxPayloadExceeded => Error::TooLarge,
            _ => Error::unavailable(error),
        })?;
        match serde_json::from_slice(&reply.payload).map_err(Error::unavailable)? {
            Receipt { error: Some(error), .. } if is_too_large(&error) => Err(Error::TooLarge),
            Receipt { error: Some(error), .. } if error.to_string().contains("maximum bytes exceeded") => {
                Err(Error::Full)
            }
            Receipt { error: Some(error), .. } => Err(Error::unavailable(error)),
            Receipt { seq: Some(sequence @ 1..), duplicate, .. } => {
                Ok(Appended { position: self.epochs.at(sequence), repeat: duplicate })
            }
            Receipt { .. } => Err(Error::unavailable("a receipt had no sequence")),
        }
    }
}

fn is_too_large(error: &jetstream::Error) -> bool {
    [ErrorCode::STREAM_MESSAGE_EXCEEDS_MAXIMUM, ErrorCode::STREAM_HEADER_EXCEEDS_MAXIMUM]
        .contains(&error.error_code())
}
