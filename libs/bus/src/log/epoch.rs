//! Beginning a new epoch once NATS has restarted; `holdfast_machines::epochs` says why.
//!
//! The **sentinel** shows a restart. It is a consumer that is kept in memory only, is named after the current
//! epoch in its description, and has had one delivery. A lone server forgets the consumer when it restarts. A
//! cluster forgets the delivery when all its nodes do, and not when they restart one by one.

use async_nats::{
    HeaderMap,
    jetstream::{
        ErrorCode,
        consumer::{self, AckPolicy, DeliverPolicy, pull},
        response::Response,
    },
};
use futures_util::StreamExt;
use holdfast_machines::epochs::Epochs;
use holdfast_protocol::{LogEpoch, Position, SessionId};
use holdfast_store::Archived;
use serde::de::{DeserializeOwned, IgnoredAny};

use super::{Connection, Scope, parse_id, subject};
use crate::{Error, connection::TIMEOUT};

const SENTINEL: &str = "epoch";
/// The last token of a marker's subject. Its payload is the epoch's id.
const MARKER: &str = "epoch";

/// The epoch that an entry begins, if it is such a marker.
pub(super) fn marked_by(subject: &str, payload: &[u8]) -> Option<LogEpoch> {
    subject.strip_suffix(MARKER)?.strip_suffix('.')?;
    parse_id(str::from_utf8(payload).ok()?)
}

impl Connection {
    /// The log's epochs, with a new one if NATS has restarted since the last began.
    ///
    /// The marker is what begins an epoch. A caller that dies after writing it leaves the rest to the next.
    pub(super) async fn settle_epochs(&self) -> Result<Epochs, Error> {
        let log = self.epochs.log();
        let mut lock = self.bus.store.stream_lock().await?;
        let (stored, sentinel_epoch) = (lock.epochs_get(log).await?, self.sentinel_epoch().await?);
        if let Some(stored) = stored.as_ref().filter(|stored| sentinel_epoch == Some(stored.current())) {
            return Ok(stored.clone());
        }

        let archived = lock.partition_take(self.partition, log).await?;
        self.number_after(archived).await?;
        let stored = match (stored, archived.log.filter(|earlier| *earlier != log && archived.through > 0)) {
            (None, Some(earlier)) => Some(
                lock.epochs_get(earlier).await?.unwrap_or_else(|| Epochs::new(earlier, [])).continued_by(log),
            ),
            (stored, _) => stored,
        };

        let mut markers = self.markers().await?;
        let extent = self.usage().await?.extent;
        let is_gone = |sequence: u64| extent.skip_missing(sequence.saturating_sub(1)) >= sequence;
        let is_first_opening = stored.is_none() && markers.is_empty();
        let stored = stored.unwrap_or_else(|| Epochs::new(log, []));
        let mut epochs = stored.reconcile(&markers, is_gone);
        if sentinel_epoch != Some(epochs.current()) {
            // In a rolling upgrade the first epoch goes on, or each version would reset the other's cursors.
            let is_first = is_first_opening
                || (epochs.later().is_empty() && lock.has_gateway_without_epochs(log).await?);
            let id = if is_first { log } else { LogEpoch(rand::random()) };
            markers.push(self.begin_epoch(id).await?);
            epochs = stored.reconcile(&markers, is_gone);
        }
        lock.epochs_put(&epochs, stored.later().len()).await?;
        Ok(epochs)
    }

    /// Has a stream that was wiped, or has gone back, go on after the archive. A sequence then means one event in both.
    async fn number_after(&self, Archived { log, through }: Archived) -> Result<(), Error> {
        let extent = self.usage().await?.extent;
        let is_its_stream = log.is_none_or(|log| log == self.epochs.log());
        if extent.dropped_through >= through || (is_its_stream && extent.last >= through) {
            return Ok(());
        }
        let mut after = 0;
        while !is_its_stream
            && let Some(entry) = self.next(&self.filter(Scope::All), after).await?
            && entry.sequence <= through
        {
            if entry.subject.rsplit('.').next().is_some_and(|last| last.parse::<SessionId>().is_ok()) {
                return Err(Error::Settings(format!(
                    "the stream {} and the archive in Postgres are of different logs. Export the log, delete the stream, and import it",
                    self.stream_name
                )));
            }
            after = entry.sequence;
        }
        tracing::warn!(self.stream_name, through, "NATS has less than the archive, and goes on after it");
        self.purge_through(through).await
    }

    /// The epoch since whose beginning NATS has not restarted, if there is one.
    pub(super) async fn sentinel_epoch(&self) -> Result<Option<LogEpoch>, Error> {
        let sentinel: Option<consumer::Info> = self.sentinel_request("INFO").await?;
        let sentinel = sentinel.filter(|sentinel| sentinel.delivered.consumer_sequence > 0);
        Ok(sentinel.and_then(|sentinel| parse_id(&sentinel.config.description?)))
    }

    async fn markers(&self) -> Result<Vec<Position>, Error> {
        let (filter, mut markers, mut after) = (subject(self.epochs.log(), MARKER), Vec::new(), 0);
        while let Some(entry) = self.next(&filter, after).await? {
            after = entry.sequence;
            let epoch = marked_by(&entry.subject, &entry.payload);
            markers.extend(epoch.map(|epoch| Position { epoch, sequence: entry.sequence }));
        }
        Ok(markers)
    }

    async fn begin_epoch(&self, epoch: LogEpoch) -> Result<Position, Error> {
        let (bus, name) = (&self.bus, format!("{:016x}", epoch.0));
        self.sentinel_request::<IgnoredAny>("DELETE").await?;
        let marker = self.publish(MARKER, HeaderMap::new(), name.clone().into());
        let sequence = bus.within(TIMEOUT, marker).await??.position.sequence;

        let config = pull::Config {
            durable_name: Some(SENTINEL.into()),
            description: Some(name.clone()),
            filter_subject: subject(self.epochs.log(), MARKER),
            deliver_policy: DeliverPolicy::ByStartSequence { start_sequence: sequence },
            ack_policy: AckPolicy::None,
            memory_storage: true,
            ..Default::default()
        };
        let sentinel =
            bus.bounded(bus.jetstream.create_consumer_on_stream(config, &self.stream_name)).await?;
        let mut delivery = bus.bounded(sentinel.batch().max_messages(1).expires(TIMEOUT).messages()).await?;
        if !matches!(bus.within(TIMEOUT, delivery.next()).await?, Some(Ok(_))) {
            return Err(Error::unavailable("the marker of a new epoch was not delivered"));
        }
        tracing::info!(epoch = name, sequence, "began an epoch of the log");
        Ok(Position { epoch, sequence })
    }

    /// `None` if there is no sentinel.
    async fn sentinel_request<T: DeserializeOwned>(&self, verb: &str) -> Result<Option<T>, Error> {
        let subject = format!("$JS.API.CONSUMER.{verb}.{}.{SENTINEL}", self.stream_name);
        let reply = self.bus.bounded(self.bus.client.request(subject, Default::default())).await?;
        match serde_json::from_slice(&reply.payload).map_err(Error::unavailable)? {
            Response::Ok(answer) => Ok(Some(answer)),
            Response::Err { error } if error.error_code() == ErrorCode::CONSUMER_NOT_FOUND => Ok(None),
            Response::Err { error } => Err(Error::unavailable(error)),
        }
    }
}
