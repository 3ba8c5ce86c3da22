//! The log as one unbroken connection sees it.
//!
//! NATS cannot lose entries without going away, so the epochs hold for as long as the connection does.

mod holes;

use std::time::{Duration, Instant};

use async_nats::jetstream::stream;
use holdfast_machines::{backlog::Backlog, epochs::Epochs, resume::Extent};
use holdfast_protocol::messages::log_stream;
use parking_lot::Mutex;
use tokio::sync::SetOnce;

use self::holes::Holes;
use super::{Scope, Usage, id_of, subject};
use crate::{Bus, Error, streams::Found};

/// A shorter stream is believed after this long.
const OUTDATED_FOR: Duration = Duration::from_secs(10);

/// How the stream can keep the order of events that are sent without waiting for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Batching {
    #[default]
    None,
    /// Each names the id that must be the stream's last. Replicas could disagree on that.
    Chained,
    /// All or none. A stream with one replica would make a folder for each batch.
    Atomic,
}

pub(super) struct Connection {
    pub bus: Bus,
    pub partition: u8,
    pub stream_name: String,
    pub epochs: Epochs,
    pub backlog: Mutex<Backlog>,
    /// Held while a batch is handed to the client library, so that nothing of this process comes between.
    pub sending: Mutex<()>,
    given_up: SetOnce<()>,
    recent: Mutex<Option<(Usage, Batching)>>,
    holes: Mutex<Holes>,
    /// Since when another leader has told of a shorter stream than the last one did.
    shorter_since: Mutex<Option<Instant>>,
}

impl Connection {
    pub fn new(bus: Bus, partition: u8, epochs: Epochs) -> Self {
        let (backlog, sending, given_up, recent, holes, shorter_since) = Default::default();
        Self {
            bus,
            partition,
            stream_name: log_stream(partition),
            epochs,
            backlog,
            sending,
            given_up,
            recent,
            holes,
            shorter_since,
        }
    }

    pub fn is_good(&self) -> bool {
        !self.given_up.initialized() && self.bus.check_connected().is_ok()
    }

    /// Has the log opened afresh. Returns `cause` as an error.
    pub fn give_up(&self, cause: &str) -> Error {
        let _ = self.given_up.set(());
        Error::unavailable(cause)
    }

    pub async fn ended(&self) {
        let mut disconnects = self.bus.disconnects();
        if self.is_good() {
            tokio::select! {
                _ = self.given_up.wait() => {}
                _ = disconnects.changed() => {}
            }
        }
    }

    pub fn filter(&self, scope: Scope) -> String {
        match scope {
            Scope::All => subject(self.epochs.log(), "*"),
            Scope::Session(session) => subject(self.epochs.log(), session),
        }
    }

    pub async fn stream(&self) -> Result<stream::Stream<()>, Error> {
        self.bus.jetstream.get_stream_no_info(&self.stream_name).await.map_err(Error::unavailable)
    }

    /// Past the stream's end, this also moves its numbering on.
    pub async fn purge_through(&self, sequence: u64) -> Result<(), Error> {
        // NATS takes a purge up to the first sequence for one of everything.
        if sequence == 0 {
            return Ok(());
        }
        self.bus.bounded(self.stream().await?.purge().sequence(sequence + 1)).await.map(drop)
    }

    pub fn recent_usage(&self) -> Option<Usage> {
        self.recent.lock().as_ref().map(|(usage, _)| usage.clone())
    }

    pub fn batching(&self) -> Batching {
        self.recent.lock().as_ref().map(|(_, batching)| *batching).unwrap_or_default()
    }

    pub async fn usage(&self) -> Result<Usage, Error> {
        let mut found = self.find(false).await?;
        let mut holes = self.holes.lock().clone();
        if !holes.account_for(&found.info.state) {
            found = self.find(true).await?;
            holes = self.find_holes(&found.info.state).await?;
            self.holes.lock().clone_from(&holes);
            if let missing @ 1.. = holes::missing(&found.info.state) {
                tracing::error!(missing, "NATS has lost entries from the middle of the log");
            }
        }
        let stream::Info { config, state, cluster, .. } = found.info;
        let (dropped_through, last, holes) =
            (holes::dropped_through(&state), state.last_sequence, holes.kept(&state));
        let usage = Usage {
            extent: Extent { epochs: self.epochs.clone(), dropped_through, last, holes },
            bytes: state.bytes,
            max_bytes: config.max_bytes.try_into().unwrap_or(u64::MAX),
            oldest_stored_at: state.first_timestamp,
            last_stored_at: state.last_timestamp,
            is_republished: config.republish.is_some(),
            leader: cluster
                .filter(|cluster| cluster.name.is_some())
                .map(|cluster| cluster.leader.unwrap_or_default()),
        };
        self.check_not_outdated(&usage)?;
        let batching = match (config.num_replicas, found.takes_atomic_batches) {
            (..=1, _) => Batching::Chained,
            (_, true) => Batching::Atomic,
            (_, false) => Batching::None,
        };
        self.backlog.lock().observe((usage.bytes, usage.max_bytes), dropped_through, last);
        *self.recent.lock() = Some((usage.clone(), batching));
        Ok(usage)
    }

    /// A leader that was frozen answers once more with what it had, which would look like a loss.
    fn check_not_outdated(&self, usage: &Usage) -> Result<(), Error> {
        let recent = self.recent_usage().filter(|recent| recent.leader != usage.leader);
        let mut since = self.shorter_since.lock();
        *since = recent
            .filter(|recent| usage.extent.last < recent.extent.last)
            .map(|_| since.unwrap_or_else(Instant::now));
        match *since {
            Some(since) if since.elapsed() < OUTDATED_FOR => {
                Err(Error::unavailable("a former leader answered"))
            }
            _ => Ok(()),
        }
    }

    async fn find(&self, with_deleted: bool) -> Result<Found, Error> {
        match self.bus.stream_info(&self.stream_name, with_deleted).await? {
            Some(found) if id_of(&found.info)? == self.epochs.log() => Ok(found),
            _ => Err(self.give_up("the log was deleted or replaced")),
        }
    }
}
