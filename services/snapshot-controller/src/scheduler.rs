//! Runs the driver for each sandbox that needs it, a bounded number at a time.

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::Arc,
    time::Duration,
};

use holdfast_protocol::SessionId;
use holdfast_sandbox::driver::{Driver, Standing};
use holdfast_service::reconcile::Pass;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::task::TaskTracker;
use tracing::Instrument;

const MAX_DRIVES: usize = 128;
/// Deadlines get only some of the room, so that a wake never queues behind a crowd that is falling asleep.
const MAX_DRIVES_FOR_DEADLINES: usize = 16;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);

pub struct Scheduler {
    tasks: TaskTracker,
    shared: Arc<Shared>,
}

struct Shared {
    driver: Arc<Driver>,
    /// Each sandbox that is being driven here, and whether it was nudged again meanwhile.
    driving: Mutex<HashMap<SessionId, bool>>,
    has_room: Notify,
}

impl Scheduler {
    pub fn new(driver: Arc<Driver>, tasks: TaskTracker) -> Self {
        Self {
            tasks,
            shared: Arc::new(Shared { driver, driving: Mutex::default(), has_room: Notify::new() }),
        }
    }

    /// Rung when a backlog of deadlines can go on.
    pub fn has_room(&self) -> &Notify {
        &self.shared.has_room
    }

    pub fn start(&self, session: SessionId) {
        self.start_within(MAX_DRIVES, session, true);
    }

    pub async fn start_due(&self) -> anyhow::Result<Pass> {
        let store = &self.shared.driver.backends.store;
        for session in store.sandbox_list_asked(MAX_DRIVES as u32).await? {
            self.start_within(MAX_DRIVES, session, false);
        }
        for session in store.sandbox_list_due(2 * MAX_DRIVES_FOR_DEADLINES as u32).await? {
            self.start_within(MAX_DRIVES_FOR_DEADLINES, session, false);
        }
        Ok(Pass::Done)
    }

    /// With no room it does nothing. The work is stored, and a later tick finds it.
    fn start_within(&self, limit: usize, session: SessionId, nudged: bool) {
        let mut driving = self.shared.driving.lock();
        let has_room = driving.len() < limit;
        match driving.entry(session) {
            Entry::Occupied(mut again) => *again.get_mut() |= nudged,
            Entry::Vacant(free) if has_room => {
                free.insert(false);
                self.tasks.spawn(self.shared.clone().drive(session).in_current_span());
            }
            Entry::Vacant(_) => {}
        }
    }
}

impl Shared {
    async fn drive(self: Arc<Self>, session: SessionId) {
        loop {
            if let Err(error) = self.driver.drive(session, Standing::Owned).await {
                tracing::warn!(%session, "a sandbox's step will be tried again: {error}");
                tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
            }
            let mut driving = self.driving.lock();
            if driving.insert(session, false) != Some(true) {
                driving.remove(&session);
                if driving.len() == MAX_DRIVES_FOR_DEADLINES / 2 {
                    self.has_room.notify_one();
                }
                return;
            }
        }
    }
}
