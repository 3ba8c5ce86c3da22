//! One connection to a session.
//!
//! A link is one task. Its [`Link`] is the part that other tasks touch: a bounded queue of what is to be
//! sent, and the figures. Nothing that pushes to a link ever waits for it.
//!
//! An idle link should cost a few kilobytes, so whatever is rare and large is boxed while it runs.

mod dialect;
mod feed;
mod inbound;
mod open;
mod set_aside;
pub mod sse;
pub mod websocket;

use std::{collections::VecDeque, sync::Arc, time::Duration};

use holdfast_bus::Traffic;
use holdfast_machines::{
    disconnect::Cause,
    pulse::{self, Pulse, Step},
    resume::Gap,
};
use holdfast_protocol::{LinkOpening, LinkStats, Position, frame::ServerFrame};
use parking_lot::Mutex;
use tokio::{sync::Notify, time::Instant};

use self::set_aside::SetAside;
pub use self::{
    dialect::{Dialect, Farewell},
    open::Admission,
};
use crate::{auth::Grant, hub::Entry, replay::Reader};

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
    /// `None` for an app, which has a key instead.
    pub grant: Option<Grant>,
    reader: Reader,
    has_sandbox: bool,
    opened: Instant,
    max_queued: usize,
    state: Mutex<State>,
    /// Rung when the queue has something, or the link is closing.
    filled: Notify,
    /// Rung at every other change that the link's own task waits for.
    changed: Notify,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Outgoing>,
    queued: usize,
    feed: Feed,
    pongs_owed: u8,
    closing: Option<Cause>,
    pulse: Pulse,
    /// While the link waits for a server it reads nothing, so the client's silence is our own doing.
    storing: bool,
    received: Tally,
    sent: Tally,
}

#[derive(Default)]
enum Feed {
    #[default]
    CatchingUp,
    /// It is further behind than the cache reaches.
    ReadingLog(Box<SetAside>),
    /// The hub delivers the entries after this sequence.
    Following(u64),
    /// The hub has let go, at this position.
    Dropped(Box<(Position, Option<Gap>)>),
}

#[derive(Default)]
struct Tally {
    messages: u64,
    bytes: u64,
}

impl Tally {
    fn count(&mut self, bytes: usize) {
        self.messages += 1;
        self.bytes += bytes as u64;
    }
}

/// Sending.
impl Link {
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

    /// Queues a frame to go out in one write with the event at `sequence`, which the hub has yet to offer.
    pub fn push_with_event(&self, frame: ServerFrame, sequence: u64) {
        let mut state = self.state.lock();
        self.enqueue(&mut state, frame.into());
        if !matches!(state.feed, Feed::Following(after) if after < sequence) {
            self.flush();
        }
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

    fn pop(&self) -> Option<Outgoing> {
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

    fn count_sent(&self, bytes: usize) {
        self.state.lock().sent.count(bytes);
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

    fn closing(&self) -> Option<Cause> {
        self.state.lock().closing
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

/// Events. The hub calls the first four under its lock.
impl Link {
    pub fn follow(&self, after: u64) {
        let mut state = self.state.lock();
        state.feed = Feed::Following(after);
        for _ in 0..std::mem::take(&mut state.pongs_owed) {
            self.push_locked(&mut state, ServerFrame::Pong.into());
        }
    }

    pub fn offer(&self, entry: &Arc<Entry>) {
        // Before the lock, because each link of a crowded session causes such an event for all the others.
        if !self.reader.wants(entry.about_a_link) {
            return;
        }
        let mut state = self.state.lock();
        match &mut state.feed {
            Feed::Following(after) if entry.position.sequence > *after => self.push_event(&mut state, entry),
            Feed::ReadingLog(set_aside) => set_aside.push(entry.clone(), self.max_queued / 4),
            _ => {}
        }
    }

    /// See [`SetAside::take_after`]. The first call begins the setting aside, where the hub has `reached`.
    pub fn take_set_aside(&self, after: u64, reached: u64) -> Result<Vec<Arc<Entry>>, u64> {
        match &mut self.state.lock().feed {
            Feed::ReadingLog(set_aside) => set_aside.take_after(after),
            feed => {
                *feed = Feed::ReadingLog(Box::new(SetAside::after(reached)));
                Err(reached)
            }
        }
    }

    /// `reached` is how far the hub had come.
    pub fn unfollow(&self, reached: Position, gap: Option<Gap>) {
        let mut state = self.state.lock();
        match state.feed {
            Feed::Following(after) => {
                let position = Position { sequence: reached.sequence.max(after), ..reached };
                state.feed = Feed::Dropped(Box::new((position, gap)));
                self.flush();
                self.changed.notify_waiters();
            }
            Feed::ReadingLog(_) => state.feed = Feed::CatchingUp,
            Feed::CatchingUp | Feed::Dropped(_) => {}
        }
    }

    async fn dropped(&self) -> (Position, Option<Gap>) {
        self.until(|state| match std::mem::take(&mut state.feed) {
            Feed::Dropped(dropped) => Some(*dropped),
            other => {
                state.feed = other;
                None
            }
        })
        .await
    }

    /// Unlike the hub, replay waits for a slow client.
    async fn replay(&self, entry: &Arc<Entry>) {
        self.until(|state| self.has_room(state).then(|| self.push_event(state, entry))).await;
    }

    fn push_event(&self, state: &mut State, entry: &Arc<Entry>) {
        if self.reader.wants(entry.about_a_link) {
            self.push_locked(state, Outgoing::Event(entry.clone()));
        }
        if entry.ends_session {
            self.close_locked(state, Cause::SessionEnded);
        }
    }

    /// Answers a `ping` frame, but not before the replay is over.
    fn pong(&self) {
        let mut state = self.state.lock();
        match state.feed {
            Feed::Following(_) => self.push_locked(&mut state, ServerFrame::Pong.into()),
            _ => state.pongs_owed = state.pongs_owed.saturating_add(1),
        }
    }
}

/// Signs of life.
impl Link {
    fn age(&self) -> Duration {
        self.opened.elapsed()
    }

    pub async fn while_storing<T>(&self, work: impl Future<Output = T>) -> T {
        self.state.lock().storing = true;
        let outcome = work.await;
        self.state.lock().storing = false;
        outcome
    }

    fn tick(&self, policy: pulse::Policy) -> Step {
        let mut state = self.state.lock();
        if state.storing {
            state.pulse.heard(self.age());
        }
        state.pulse.tick(policy, self.age())
    }

    pub fn stats(&self) -> LinkStats {
        let (state, age) = (self.state.lock(), self.age());
        let millis = |duration: Duration| duration.as_millis().try_into().unwrap_or(u64::MAX);
        let latencies_ms = state.pulse.latencies_ms();
        let count = latencies_ms.len() as f64;
        LinkStats {
            uptime_ms: millis(age),
            silent_ms: millis(state.pulse.silent_for(age)),
            messages_in: state.received.messages,
            messages_out: state.sent.messages,
            bytes_in: state.received.bytes,
            bytes_out: state.sent.bytes,
            average_latency_ms: (count > 0.0).then(|| latencies_ms.iter().sum::<f64>() / count),
            latencies_ms,
            missed_pings: state.pulse.missed(),
            warning: state.pulse.is_warned(),
        }
    }
}
