//! Whether JetStream works. A server whose disk has been full stays connected, and answers no write.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::Error;

/// A cluster that elects a leader fails for a moment too, and must not turn every replica unready.
const FAILING_AFTER: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct Health {
    doubts_writes: AtomicBool,
    pub has_opened: AtomicBool,
    failing: Mutex<Option<Failing>>,
}

struct Failing {
    since: Instant,
    /// Set once it has lasted.
    error: Option<Error>,
}

impl Health {
    /// Has the checks write to the log, until one succeeds.
    pub fn doubt_writes(&self) {
        self.doubts_writes.store(true, Ordering::Relaxed);
    }

    pub fn doubts_writes(&self) -> bool {
        self.doubts_writes.load(Ordering::Relaxed)
    }

    pub fn note_write(&self) {
        self.doubts_writes.store(false, Ordering::Relaxed);
    }

    pub fn note_success(&self) {
        if self.failing.lock().take().is_some_and(|failing| failing.error.is_some()) {
            tracing::info!("the log works again");
        }
    }

    /// Notes the failure of a check that `began` then, while the server was connected.
    pub fn note_failure(&self, began: Instant, error: Error) {
        let mut failing = self.failing.lock();
        let failing = failing.get_or_insert(Failing { since: began, error: None });
        if failing.since.elapsed() >= FAILING_AFTER {
            let error = error.lasting();
            if failing.error.as_ref().is_none_or(|last| last.to_string() != error.to_string()) {
                tracing::error!("the log does not work: {error}");
            }
            failing.error = Some(error);
        }
    }

    /// A server that has gone away is another fault, and may come back mended.
    pub fn note_disconnect(&self) {
        *self.failing.lock() = None;
    }

    pub fn check(&self) -> Result<(), Error> {
        self.failing.lock().as_ref().and_then(|failing| failing.error.clone()).map_or(Ok(()), Err)
    }
}

impl Error {
    /// What a failure means when it goes on while the server is connected.
    pub(super) fn lasting(self) -> Self {
        match self {
            Self::Unavailable(cause) => Self::CannotStore(cause),
            other => other,
        }
    }
}
