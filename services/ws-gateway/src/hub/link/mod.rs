//! The part of a link that other tasks touch: a bounded queue of what is to be sent, its feed, its token and its
//! figures. Nothing that pushes to a link ever waits for it.

mod feed;
mod queue;
mod stats;
mod token;

use holdfast_machines::{
    disconnect::Cause,
    liveness::Liveness,
    resume::{Feed, Reader, Start},
};
use holdfast_protocol::LinkOpening;
use holdfast_shares::Owner;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, futures::Notified},
    time::Instant,
};

pub use self::queue::{Outgoing, Queue};
use self::stats::Counts;
use super::entry::Entry;
use crate::auth::Grant;

pub struct Link {
    pub opening: LinkOpening,
    pub reader: Reader,
    pub has_sandbox: bool,
    pub session_owner: Owner,
    opened: Instant,
    state: Mutex<State>,
    /// Notified when the queue has something, or the link is closing.
    filled: Notify,
    /// Notified at every other change that the link's own task waits for.
    changed: Notify,
}

struct State {
    /// `None` for an app, which has a key instead.
    grant: Option<Grant>,
    queue: Queue,
    feed: Feed<Entry>,
    pongs_owed: u8,
    closing: Option<Cause>,
    liveness: Liveness,
    /// While the link waits for a server it reads nothing, so the client's silence is our own doing.
    storing: bool,
    received: Counts,
    sent: Counts,
}

impl Link {
    pub fn new(
        opening: LinkOpening,
        reader: Reader,
        start: Start,
        grant: Option<Grant>,
        has_sandbox: bool,
        session_owner: Owner,
        queue: Queue,
    ) -> Self {
        let state = Mutex::new(State {
            grant,
            queue,
            feed: Feed::new(start),
            pongs_owed: 0,
            closing: None,
            liveness: Liveness::default(),
            storing: false,
            received: Counts::default(),
            sent: Counts::default(),
        });
        let (filled, changed) = Default::default();
        Self { opening, reader, has_sandbox, session_owner, opened: Instant::now(), state, filled, changed }
    }

    /// Whose share it comes out of.
    pub fn owner(&self) -> Owner {
        self.state.lock().queue.owner()
    }

    pub fn push(&self, item: impl Into<Outgoing>) {
        self.push_locked(&mut self.state.lock(), item.into());
    }

    pub fn push_text(&self, text: impl ToString) {
        self.push(Outgoing::Text(text.to_string().into()));
    }

    /// For a dialect's greeting, which must precede whatever has been relayed since the link opened.
    pub fn push_first(&self, text: String) {
        self.state.lock().queue.push_front(Outgoing::Text(text.into()));
    }

    pub fn flush(&self) {
        self.filled.notify_one();
    }

    fn push_locked(&self, state: &mut State, item: Outgoing) {
        self.enqueue(state, item);
        self.flush();
    }

    fn enqueue(&self, state: &mut State, item: Outgoing) {
        // Nothing is sent after what is dropped here, so the client's cursor is still good.
        if state.closing.is_none() && !state.queue.push(item) {
            self.close_locked(state, Cause::SlowReader);
        }
    }

    /// Waits until there may be something to [`Link::pop`], or the link is closing.
    pub fn filled(&self) -> Notified<'_> {
        self.filled.notified()
    }

    pub fn pop(&self) -> Option<Outgoing> {
        let queue = &mut self.state.lock().queue;
        let (had_room, item) = (queue.has_room_for_replay(), queue.pop());
        if !had_room && queue.has_room_for_replay() {
            self.changed.notify_waiters();
        }
        item
    }

    /// The socket has none left of what was popped.
    pub fn note_all_sent(&self) {
        self.state.lock().queue.note_all_sent();
    }

    /// What is already queued still goes out. The first cause is the one that counts.
    pub fn close(&self, cause: Cause) {
        self.close_locked(&mut self.state.lock(), cause);
    }

    fn close_locked(&self, state: &mut State, cause: Cause) {
        state.closing.get_or_insert(cause);
        self.flush();
        self.changed.notify_waiters();
    }

    pub fn closing(&self) -> Option<Cause> {
        self.state.lock().closing
    }

    pub fn until_closing(&self) -> impl Future<Output = Cause> {
        self.until(|state| state.closing)
    }

    async fn until<T>(&self, mut condition: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(found) = condition(&mut self.state.lock()) {
                return found;
            }
            changed.await;
        }
    }
}
