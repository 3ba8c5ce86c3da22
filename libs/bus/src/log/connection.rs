//! The log as one unbroken connection sees it.
//!
//! NATS cannot lose entries without going away, so the epochs hold for as long as the connection does.

use std::{
    ops::RangeInclusive,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use async_nats::jetstream::stream;
use holdfast_machines::{epochs::Epochs, resume::Extent};
use holdfast_protocol::Position;
use tokio::sync::SetOnce;

use super::{STREAM, Scope, Usage, id_of, subject};
use crate::{Bus, Error};

type Holes = Arc<[RangeInclusive<u64>]>;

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
        // The count is free and the list is not, so the list is fetched only when the count is news.
        if missing(&state) != entries_after(&holes, dropped_through(&state)) {
            state = self.state(true).await?;
            let before = entries_after(&holes, dropped_through(&state));
            holes = ranges(state.deleted.take().unwrap_or_default());
            if missing(&state) > before {
                tracing::error!(
                    missing = missing(&state),
                    "NATS has lost entries from the middle of the log"
                );
            }
            self.holes.lock().clone_from(&holes);
        }
        let (dropped_through, last) = (dropped_through(&state), state.last_sequence);
        if holes.first().is_some_and(|hole| *hole.end() <= dropped_through) {
            holes = holes.iter().filter(|hole| *hole.end() > dropped_through).cloned().collect();
        }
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

fn dropped_through(state: &stream::State) -> u64 {
    if state.messages == 0 { state.last_sequence } else { state.first_sequence.saturating_sub(1) }
}

fn missing(state: &stream::State) -> u64 {
    state.last_sequence.saturating_sub(dropped_through(state)).saturating_sub(state.messages)
}

fn entries_after(holes: &[RangeInclusive<u64>], sequence: u64) -> u64 {
    holes.iter().map(|hole| hole.end().saturating_sub(sequence.max(hole.start().saturating_sub(1)))).sum()
}

fn ranges(mut sequences: Vec<u64>) -> Holes {
    sequences.sort_unstable();
    let runs = sequences.chunk_by(|one, next| next - one <= 1);
    runs.filter_map(|run| Some(*run.first()?..=*run.last()?)).collect()
}
