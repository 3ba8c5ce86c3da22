//! Reading JetStream a page at a time.

use std::time::Duration;

use async_nats::jetstream::{
    self,
    consumer::{AckPolicy, DeliverPolicy, pull},
    message::StreamMessage,
    stream::RawMessageErrorKind,
};
use futures_util::StreamExt;
use holdfast_machines::epochs::Epochs;
use tokio::sync::Semaphore;

use super::{Connection, Log, Scope, Stored};
use crate::{Error, connection::TIMEOUT};

/// Twice NATS's largest message, so that any one event fits.
const PAGE_BYTES: usize = 2 << 20;

/// Bounds the short-lived consumers of one process.
pub(super) struct Readers(Semaphore);

impl Default for Readers {
    fn default() -> Self {
        Self(Semaphore::new(16))
    }
}

impl Log {
    /// The next entries in `scope` with sequences after `after` and up to `through`, in order.
    ///
    /// A page may be short; only an empty one means that there are no more. This goes by sequence alone, and
    /// passes over whatever is missing, so judge the read by the [`Log::extent`] afterwards.
    #[tracing::instrument(name = "log read", skip_all, fields(otel.kind = "client"))]
    pub async fn read(
        &self,
        scope: Scope,
        after: u64,
        through: u64,
        limit: usize,
    ) -> Result<Vec<Stored>, Error> {
        let _turn = self.shared.readers.0.acquire().await;
        let connection = self.connection().await?;
        let filter = connection.filter(scope);
        // Only the stream's leader can say that nothing follows. A consumer may sit on a replica that lags.
        let first = connection.next(&filter, after).await?.filter(|first| first.sequence <= through);
        let Some(StreamMessage { sequence, time, subject, payload, .. }) = first else {
            return Ok(Vec::new());
        };

        let mut page = vec![Stored::new(connection.epochs.at(sequence), time, &subject, &payload, 0)];
        if limit > 1 && sequence < through {
            let at_most = usize::try_from(through - sequence).unwrap_or(usize::MAX);
            page.extend(connection.fetch(filter, sequence, at_most.min(limit - 1)).await?);
            page.retain(|stored| stored.position.sequence <= through);
        }
        Ok(page)
    }
}

impl Connection {
    pub(super) async fn next(&self, filter: &str, after: u64) -> Result<Option<StreamMessage>, Error> {
        let stream = self.stream().await?;
        let get = stream.get_first_raw_message_by_subject(filter, after.saturating_add(1));
        match self.bus.within(TIMEOUT, get).await? {
            Ok(found) => Ok(Some(found)),
            Err(error) if error.kind() == RawMessageErrorKind::NoMessageFound => Ok(None),
            Err(error) => Err(Error::unavailable(error)),
        }
    }

    async fn fetch(&self, filter: String, after: u64, limit: usize) -> Result<Vec<Stored>, Error> {
        let config = pull::Config {
            filter_subject: filter,
            deliver_policy: DeliverPolicy::ByStartSequence { start_sequence: after + 1 },
            ack_policy: AckPolicy::None,
            memory_storage: true,
            num_replicas: 1,
            inactive_threshold: Duration::from_secs(5),
            ..Default::default()
        };
        let consumer =
            self.bus.bounded(self.bus.jetstream.create_consumer_on_stream(config, &self.stream_name)).await?;
        let info = consumer.cached_info();
        let wanted = usize::try_from(info.num_pending).map_or(limit, |pending| pending.min(limit));

        let mut page = Vec::new();
        if wanted > 0 {
            let fetch = consumer.fetch().max_messages(wanted).max_bytes(PAGE_BYTES);
            let mut batch = self.bus.bounded(fetch.messages()).await?;
            // Reaching the byte limit reads as an error. Whatever stops the batch, what came in order is good.
            while let Ok(Some(Ok(message))) = self.bus.within(TIMEOUT, batch.next()).await {
                let Ok(stored) = delivered(&message, &self.epochs, page.len() as u64 + 1) else { break };
                page.push(stored);
            }
        }
        // If this fails, the server removes the consumer once it has been idle.
        let _ = self
            .bus
            .bounded(self.bus.jetstream.delete_consumer_from_stream(&info.name, &self.stream_name))
            .await;
        Ok(page)
    }
}

/// Reads what should be a consumer's `nth` delivery. Any other means that one was lost on the way.
pub(super) fn delivered(message: &jetstream::Message, epochs: &Epochs, nth: u64) -> Result<Stored, Error> {
    let info = message.info().map_err(Error::unavailable)?;
    if info.consumer_sequence != nth {
        return Err(Error::unavailable("a delivery was lost"));
    }
    let position = epochs.at(info.stream_sequence);
    let envelope = message.subject.len() + message.reply.as_ref().map_or(0, |reply| reply.len());
    let header_bytes = message.length.saturating_sub(envelope + message.payload.len());
    Ok(Stored::new(position, info.published, &message.subject, &message.payload, header_bytes))
}
