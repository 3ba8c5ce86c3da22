//! Runs one piece of work at a time for each key, and a bounded number in all.

use std::{
    collections::{HashMap, hash_map::Entry},
    fmt::Display,
    hash::Hash,
    sync::Arc,
    time::Duration,
};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::task::TaskTracker;
use tracing::Instrument;

const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);

pub struct Scheduler<K> {
    tasks: TaskTracker,
    shared: Arc<Shared<K>>,
}

struct Shared<K> {
    work: Box<dyn Fn(K) -> BoxFuture<'static, anyhow::Result<()>> + Send + Sync>,
    state: Mutex<State<K>>,
    has_room: Notify,
}

struct State<K> {
    /// Each key that is being worked on, and whether it was nudged again meanwhile.
    running: HashMap<K, bool>,
    was_full: bool,
}

impl<K: Copy + Eq + Hash + Display + Send + Sync + 'static> Scheduler<K> {
    pub fn new(
        tasks: TaskTracker,
        work: impl Fn(K) -> BoxFuture<'static, anyhow::Result<()>> + Send + Sync + 'static,
    ) -> Self {
        let state = Mutex::new(State { running: HashMap::new(), was_full: false });
        Self { tasks, shared: Arc::new(Shared { work: Box::new(work), state, has_room: Notify::new() }) }
    }

    /// Notified when work ends after other work found no room.
    pub fn has_room(&self) -> &Notify {
        &self.shared.has_room
    }

    /// With `limit` already running it does nothing: the work is stored, and a later pass finds it.
    pub fn start(&self, key: K, limit: usize) {
        self.start_or_note(key, limit, false);
    }

    /// Like [`Self::start`], and if the work is running, it runs once more.
    pub fn nudge(&self, key: K, limit: usize) {
        self.start_or_note(key, limit, true);
    }

    fn start_or_note(&self, key: K, limit: usize, again: bool) {
        let mut state = self.shared.state.lock();
        let has_room = state.running.len() < limit;
        match state.running.entry(key) {
            Entry::Occupied(mut nudged) => *nudged.get_mut() |= again,
            Entry::Vacant(free) if has_room => {
                free.insert(false);
                self.tasks.spawn(self.shared.clone().run(key).in_current_span());
            }
            Entry::Vacant(_) => state.was_full = true,
        }
    }
}

impl<K: Copy + Eq + Hash + Display> Shared<K> {
    async fn run(self: Arc<Self>, key: K) {
        loop {
            if let Err(error) = (self.work)(key).await {
                tracing::warn!("{key} will be tried again: {error}");
                tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
            }
            let mut state = self.state.lock();
            if state.running.insert(key, false) != Some(true) {
                state.running.remove(&key);
                if std::mem::take(&mut state.was_full) {
                    self.has_room.notify_one();
                }
                return;
            }
        }
    }
}
