//! The log as one unbroken connection sees it.
//!
//! NATS cannot lose entries without going away, so the epochs hold for as long as the connection does.

mod holes;

use std::sync::atomic::{AtomicU64, Ordering};

use async_nats::jetstream::stream;
use holdfast_machines::{epochs::Epochs, resume::Extent};
use holdfast_protocol::Position;
use tokio::sync::SetOnce;

use self::holes::Holes;
use super::{STREAM, Scope, Usage, id_of, subject};
use crate::{Bus, Error};

pub(super) struct Connection {
    pub bus: Bus,
    pub epochs: Epochs,
    given_up: SetOnce<()>,
    recent_end: AtomicU64,
    holes: parking_lot::Mutex<Holes>,
}

impl Connection {
    pub fn new(bus: Bus, epochs: Epochs) -> Self {
        let (given_up, recent_end, holes) = Default::default();
        Self { bus, epochs, given_up, recent_end, holes }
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
        self.bus.jetstream.get_stream_no_info(STREAM).await.map_err(Error::unavailable)
    }

    pub fn recent_end(&self) -> Position {
        self.epochs.at(self.recent_end.load(Ordering::Relaxed))
    }

    pub async fn usage(&self) -> Result<Usage, Error> {
        let mut state = self.state(false).await?;
        let mut holes = self.holes.lock().clone();
        if !holes.account_for(&state) {
            state = self.state(true).await?;
            holes = self.find_holes(&state).await?;
            self.holes.lock().clone_from(&holes);
            if let missing @ 1.. = holes::missing(&state) {
                tracing::error!(missing, "NATS has lost entries from the middle of the log");
            }
        }
        let (dropped_through, last, holes) =
            (holes::dropped_through(&state), state.last_sequence, holes.kept(&state));
        self.recent_end.store(last, Ordering::Relaxed);
        let extent = Extent { epochs: self.epochs.clone(), dropped_through, last, holes };
        Ok(Usage { extent, bytes: state.bytes, oldest_stored_at: state.first_timestamp })
    }

    async fn state(&self, with_deleted: bool) -> Result<stream::State, Error> {
        match self.bus.stream_info(STREAM, with_deleted).await? {
            Some(info) if id_of(&info)? == self.epochs.log() => Ok(info.state),
            _ => Err(self.give_up("the log was deleted or replaced")),
        }
    }
}
