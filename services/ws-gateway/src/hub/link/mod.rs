//! The part of a link that other tasks touch: a bounded queue of what is to be sent, its feed, its token and its
//! figures. Nothing that pushes to a link ever waits for it.

mod feed;
mod stats;
mod token;

use std::{collections::VecDeque, sync::Arc};

use holdfast_bus::Traffic;
use holdfast_machines::{
    disconnect::Cause,
    liveness::Liveness,
    resume::{Feed, Reader, Start},
};
use holdfast_protocol::{LinkOpening, frame::ServerFrame};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, futures::Notified},
    time::Instant,
};

use self::stats::Counts;
use super::entry::Entry;
use crate::auth::Grant;

pub enum Outgoing {
    Event(Arc<Entry>),
    Frame(Box<ServerFrame>),
    Live(Traffic),
    /// Already in the link's dialect.
    Text(Box<str>),
    Ping,
}

impl Outgoing {
    /// What it counts for against the queue's bound. Nothing is free, or a flood of it would be unbounded.
    fn weight(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Event(entry) => entry.frame.len(),
                Self::Live(traffic) => traffic.payload.len(),
                Self::Text(text) => text.len(),
                Self::Frame(_) => 256,
                Self::Ping => 0,
            }
    }
}

impl From<ServerFrame> for Outgoing {
    fn from(frame: ServerFrame) -> Self {
        Self::Frame(Box::new(frame))
    }
}

pub struct Link {
    pub opening: LinkOpening,
    pub reader: Reader,
    pub has_sandbox: bool,
    opened: Instant,
    max_queued: usize,
    state: Mutex<State>,
    /// Notified when the queue has something, or the link is closing.
    filled: Notify,
    /// Notified at every other change that the link's own task waits for.
    changed: Notify,
}

struct State {
    /// `None` for an app, which has a key instead.
    grant: Option<Grant>,
    queue: VecDeque<Outgoing>,
    queued: usize,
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
        max_queued: usize,
    ) -> Self {
        let state = Mutex::new(State {
            grant,
            queue: VecDeque::new(),
            queued: 0,
            feed: Feed::new(start),
            pongs_owed: 0,
            closing: None,
            liveness: Liveness::default(),
            storing: false,
            received: Counts::default(),
            sent: Counts::default(),
        });
        let (filled, changed) = Default::default();
        Self { opening, reader, has_sandbox, opened: Instant::now(), max_queued, state, filled, changed }
    }

    pub fn push(&self, item: impl Into<Outgoing>) {
        self.push_locked(&mut self.state.lock(), item.into());
    }

    pub fn push_text(&self, text: impl ToString) {
        self.push(Outgoing::Text(text.to_string().into()));
    }

    /// For a dialect's greeting, which must precede whatever has been relayed since the link opened.
    pub fn push_first(&self, text: String) {
        let (mut state, item) = (self.state.lock(), Outgoing::Text(text.into()));
        state.queued += item.weight();
        state.queue.push_front(item);
    }

    pub fn flush(&self) {
        self.filled.notify_one();
    }

    fn push_locked(&self, state: &mut State, item: Outgoing) {
        self.enqueue(state, item);
        self.flush();
    }

    fn enqueue(&self, state: &mut State, item: Outgoing) {
        if state.closing.is_some() {
            return;
        }
        state.queued += item.weight();
        if state.queued > self.max_queued {
            // Nothing is sent after what is dropped here, so the client's cursor is still good.
            (state.queue, state.queued) = (VecDeque::new(), 0);
            return self.close_locked(state, Cause::SlowReader);
        }
        match item {
            Outgoing::Ping => state.queue.push_front(item),
            _ => state.queue.push_back(item),
        }
    }

    /// Waits until there may be something to [`Link::pop`], or the link is closing.
    pub fn filled(&self) -> Notified<'_> {
        self.filled.notified()
    }

    pub fn pop(&self) -> Option<Outgoing> {
        let mut state = self.state.lock();
        let Some(item) = state.queue.pop_front() else {
            state.queue = VecDeque::new();
            return None;
        };
        let had_room = self.has_room(&state);
        state.queued -= item.weight();
        if !had_room && self.has_room(&state) {
            self.changed.notify_waiters();
        }
        Some(item)
    }

    /// Replay fills only part of the queue, which leaves the rest for replies and live frames.
    fn has_room(&self, state: &State) -> bool {
        state.queued < self.max_queued / 4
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
