//! The log's partitions. A session's id says which it is in, and Postgres says how many there are.

use std::{convert::Infallible, sync::Arc, time::Duration};

use futures_util::future::select_all;
use holdfast_protocol::{MAX_PARTITIONS, SessionId};
use rand::seq::IteratorRandom;
use tokio::sync::{Notify, watch};

use crate::{Bus, Error, Log, LogOptions, connection::RETRY};

const COUNT_EVERY: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Logs {
    bus: Bus,
    /// All that there can be. One that does not exist is never open.
    all: Arc<[Log]>,
    count: watch::Sender<u8>,
    met_unknown: Arc<Notify>,
}

impl Logs {
    pub fn new(bus: Bus, options: LogOptions) -> Self {
        let all = (0..MAX_PARTITIONS).map(|partition| Log::new(bus.clone(), partition, options)).collect();
        Self { bus, all, count: watch::Sender::new(1), met_unknown: Arc::default() }
    }

    pub fn first(&self) -> &Log {
        &self.all[0]
    }

    pub fn of(&self, session: SessionId) -> &Log {
        if session.partition() > 0 && session.partition() >= *self.count.borrow() {
            self.met_unknown.notify_one();
        }
        &self.all[usize::from(session.partition())]
    }

    /// Those that this process knows of.
    pub fn known(&self) -> &[Log] {
        &self.all[..usize::from(*self.count.borrow())]
    }

    /// Adds partitions until there are `at_least` so many, and learns how many there are.
    pub async fn add_partitions(&self, at_least: u8) -> Result<(), Error> {
        self.note_count(self.bus.store.partition_add(at_least.min(MAX_PARTITIONS)).await?);
        Ok(())
    }

    pub async fn count_partitions(&self) -> Result<(), Error> {
        self.note_count(self.bus.store.partition_count().await?);
        Ok(())
    }

    fn note_count(&self, count: u8) {
        self.count.send_if_modified(|known| {
            std::mem::replace(known, count.clamp(*known, MAX_PARTITIONS)) != *known
        });
    }

    /// An id in a partition that works just now.
    pub fn new_session(&self) -> SessionId {
        let working = self.known().iter().filter(|log| log.check().is_ok());
        SessionId::generate_in(working.choose(&mut rand::rng()).map_or(0, Log::partition))
    }

    /// Runs `work` for each partition, and for each that is added.
    pub async fn for_each<'a, F>(&'a self, work: impl Fn(&'a Log) -> F) -> Infallible
    where
        F: Future<Output = Infallible>,
    {
        let (mut count, mut running) = (self.count.subscribe(), Vec::new());
        loop {
            let added = running.len()..usize::from(*count.borrow_and_update());
            running.extend(self.all[added].iter().map(|log| Box::pin(work(log))));
            tokio::select! {
                (never, ..) = select_all(&mut running) => return never,
                _ = count.changed() => {}
            }
        }
    }

    /// See [`Log::keep_open`].
    pub async fn keep_open(&self) -> Infallible {
        let count = async {
            loop {
                // An outage of Postgres is reported elsewhere.
                let _ = self.count_partitions().await;
                tokio::time::sleep(RETRY).await;
                let _ = tokio::time::timeout(COUNT_EVERY, self.met_unknown.notified()).await;
            }
        };
        tokio::select! {
            never = count => never,
            never = self.for_each(Log::keep_open) => never,
        }
    }

    /// See [`Log::check`]. A partition that has never opened has no sessions from here, and does not count.
    pub fn check(&self) -> Result<(), Error> {
        self.first().check()?;
        self.known().iter().try_for_each(Log::check_still_stores)
    }
}
