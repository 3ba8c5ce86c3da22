//! Opening the log, and opening it again whenever it may have changed.

use std::{
    convert::Infallible,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use holdfast_machines::epochs::Epochs;
use holdfast_protocol::LogEpoch;
use tokio::time::{Instant, sleep};

use super::{Connection, Log, id_of, not_open};
use crate::Error;

const CHECK_EVERY: Duration = Duration::from_secs(1);
const AWAIT_SERVER: Duration = Duration::from_millis(20);

impl Log {
    /// Makes the log if there is none, and keeps it open. That takes Postgres only when NATS has restarted.
    pub async fn keep_open(&self) -> Infallible {
        let (health, mut known) = (&self.shared.health, None);
        loop {
            if self.bus.check().is_err() {
                health.note_disconnect();
                sleep(AWAIT_SERVER).await;
                continue;
            }
            let began = Instant::now();
            match self.open(known.as_ref()).await {
                Ok(connection) => {
                    health.note_success();
                    health.has_opened.store(true, Ordering::Relaxed);
                    known = Some(connection.epochs.clone());
                    self.shared.connection.send_replace(Some(connection.clone()));
                    tokio::select! {
                        () = connection.ended() => {}
                        never = self.check_health(&connection) => match never {},
                        never = check_epoch(&connection) => match never {},
                    }
                    self.shared.connection.send_replace(None);
                }
                Err(error) => {
                    health.note_failure(began, error);
                    sleep(if health.check().is_ok() { crate::connection::RETRY } else { CHECK_EVERY }).await;
                }
            }
        }
    }

    /// Opens a log that exists, and changes nothing. For the operator's commands: its positions are not for cursors.
    pub async fn open_existing(&self) -> Result<(), Error> {
        let stream = self.bus.find_stream(&self.stream_name()).await?.ok_or(Error::NoLog)?;
        let connection = Connection::new(self.bus.clone(), self.partition, Epochs::new(id_of(&stream)?, []));
        self.shared.connection.send_replace(Some(connection.into()));
        Ok(())
    }

    /// Makes the log if there is none. Returns its id.
    pub async fn ensure(&self) -> Result<LogEpoch, Error> {
        id_of(&self.bus.ensure_stream(self.config(LogEpoch(rand::random()))).await?)
    }

    /// Fails unless the log is open and, as far as this process has seen, takes writes. It costs no request.
    pub fn check(&self) -> Result<(), Error> {
        self.bus.check()?;
        self.shared.health.check()?;
        self.current().map(drop).ok_or_else(not_open)
    }

    pub(crate) fn check_still_stores(&self) -> Result<(), Error> {
        let health = &self.shared.health;
        if health.has_opened.load(Ordering::Relaxed) { health.check() } else { Ok(()) }
    }

    /// Stores an empty entry, since nothing short of a write shows that JetStream can still store.
    pub async fn check_writes(&self) -> Result<(), Error> {
        self.connection().await?.append_marker().await.map(drop).map_err(Error::lasting)
    }

    async fn open(&self, known: Option<&Epochs>) -> Result<Arc<Connection>, Error> {
        let id = self.ensure().await?;
        let bus = self.bus.connect_once("log").await?;
        let unsettled = Connection::new(bus.clone(), self.partition, Epochs::new(id, []));
        let epochs = match known.filter(|known| known.log() == id) {
            Some(known) if unsettled.sentinel_epoch().await? == Some(known.current()) => known.clone(),
            _ => unsettled.settle_epochs().await?,
        };
        let connection = Connection::new(bus, self.partition, epochs);
        connection.usage().await?;
        Ok(connection.into())
    }

    async fn check_health(&self, connection: &Connection) -> Infallible {
        let health = &self.shared.health;
        loop {
            sleep(CHECK_EVERY).await;
            let began = Instant::now();
            let check =
                async {
                    connection.usage().await?;
                    if health.doubts_writes() {
                        // A stream that is full has answered, and waits for the archive.
                        connection.append_marker().await.map(drop).or_else(|error| {
                            if matches!(error, Error::Full) { Ok(()) } else { Err(error) }
                        })?;
                        health.note_write();
                    }
                    Ok(())
                };
            match check.await {
                Ok(()) => health.note_success(),
                Err(error) => health.note_failure(began, error),
            }
        }
    }
}

/// For an epoch that begins while this connection lasts, as when the stream is restored from a copy.
async fn check_epoch(connection: &Connection) -> Infallible {
    loop {
        sleep(CHECK_EVERY).await;
        if connection.sentinel_epoch().await.is_ok_and(|epoch| epoch != Some(connection.epochs.current())) {
            connection.give_up("the log has begun a new epoch");
        }
    }
}
