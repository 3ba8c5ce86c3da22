//! Storing what a user publishes: within their share of the backlog, and many events in one round trip.

use std::{future::poll_fn, pin::pin, time::Duration};

use async_nats::header::{NATS_EXPECTED_LAST_MESSAGE_ID, NATS_MESSAGE_ID};
use futures_util::future::join_all;
use holdfast_protocol::{Event, EventId, SessionId, to_json};
use tokio::time::{Instant, sleep, timeout};

use super::{
    Appended, Connection, Log,
    append::{RETRY_AFTER, dedupe_key},
    connection::Batching,
    subject,
};
use crate::{Error, connection::TIMEOUT, trace_headers};

/// What is stored with an event's data, about.
const EVENT_OVERHEAD: usize = 400;

impl Log {
    /// Stores the first of `events`, and as many after it as go in one round trip. After an error for the first,
    /// no later one is stored without it. `writer` is whoever waits first if they have written most.
    pub async fn publish(
        &self,
        writer: u64,
        traceparent: Option<&str>,
        session: SessionId,
        events: &[Event],
        patience: Duration,
    ) -> Result<Vec<Appended>, Error> {
        let ([first, ..], deadline) = (events, Instant::now() + patience) else { return Ok(Vec::new()) };
        if let Some(connection) =
            self.current().filter(|it| events.len() > 1 && it.batching() != Batching::None)
            && self.admit(&connection, writer, events).await
        {
            let batch = connection.in_one_piece(connection.publish_batch(traceparent, session, events));
            match timeout(TIMEOUT.min(patience), batch).await {
                Ok(stored) if !stored.is_empty() => return Ok(stored),
                _ => {}
            }
        }
        while let Some(connection) = self.current()
            && !self.admit(&connection, writer, &events[..1]).await
        {
            if Instant::now() >= deadline {
                return Err(Error::Full);
            }
            sleep(2 * RETRY_AFTER).await;
        }
        let time_left = deadline.saturating_duration_since(Instant::now()).max(TIMEOUT.min(patience));
        Ok(vec![self.append_under(traceparent, session, first, time_left).await?])
    }

    async fn admit(&self, connection: &Connection, writer: u64, events: &[Event]) -> bool {
        if connection.backlog.lock().is_stale() {
            let _ = Box::pin(self.usage()).await;
        }
        let bytes: usize = events.iter().map(|event| event.data.as_json().len() + EVENT_OVERHEAD).sum();
        connection.backlog.lock().admit(writer, bytes as u64)
    }
}

impl Connection {
    /// What `work` sends when it is first polled leaves together.
    pub(super) async fn in_one_piece<T>(&self, work: impl Future<Output = T>) -> T {
        let (mut work, mut is_first) = (pin!(work), true);
        poll_fn(|context| {
            let _sending = std::mem::take(&mut is_first).then(|| self.sending.lock());
            work.as_mut().poll(context)
        })
        .await
    }

    /// Those at the start that are known to be stored.
    async fn publish_batch(
        &self,
        traceparent: Option<&str>,
        session: SessionId,
        events: &[Event],
    ) -> Vec<Appended> {
        let messages = events.iter().map(|event| {
            let mut headers = trace_headers::with(traceparent);
            headers.insert(NATS_MESSAGE_ID, dedupe_key(session, event));
            (headers, to_json(event).into())
        });
        if self.batching() == Batching::Chained {
            let previous = [None].into_iter().chain(events.iter().map(Some));
            let chain = messages.zip(previous).map(|((mut headers, payload), previous)| {
                if let Some(previous) = previous {
                    headers.insert(NATS_EXPECTED_LAST_MESSAGE_ID, dedupe_key(session, previous));
                }
                self.publish(session, headers, payload)
            });
            return join_all(chain).await.into_iter().map_while(Result::ok).collect();
        }

        let (batch, count) = (EventId::generate(), events.len() as u64);
        for ((mut headers, payload), number) in messages.zip(1..) {
            headers.insert("Nats-Batch-Id", batch.as_str());
            headers.insert("Nats-Batch-Sequence", u64::to_string(&number));
            if number == count {
                headers.insert("Nats-Batch-Commit", "1");
                let Ok(Appended { position, repeat: false }) = self.publish(session, headers, payload).await
                else {
                    break;
                };
                let appended = |before| Appended {
                    position: self.epochs.at(position.sequence.saturating_sub(before)),
                    repeat: false,
                };
                return (0..count).rev().map(appended).collect();
            }
            if self
                .bus
                .client
                .publish_with_headers(subject(self.epochs.log(), session), headers, payload)
                .await
                .is_err()
            {
                break;
            }
        }
        Vec::new()
    }
}
