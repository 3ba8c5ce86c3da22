//! A link's [`Feed`], joined to its queue.

use std::{sync::Arc, time::Duration};

use holdfast_machines::{
    backoff::exponential,
    disconnect::Cause,
    epochs::Epochs,
    resume::{Feed, Interruption, Step, Tail},
};
use holdfast_protocol::{Position, frame::ServerFrame};

use super::{Link, Outgoing, State};
use crate::hub::entry::Entry;

const LOOK_FOR_ROOM_AFTER: Duration = Duration::from_millis(10);
const LONGEST_WAIT_FOR_ROOM: Duration = Duration::from_secs(1);

/// The hub calls these under its lock.
impl Link {
    pub(in crate::hub) fn next_step(&self, epochs: &Epochs, tail: &Tail, is_guessed: bool) -> Step<Entry> {
        let mut state = self.state.lock();
        // Or its replay would seem to be over before the session's last events.
        if is_guessed && state.feed.is_resuming() {
            return Step::Wait;
        }
        let step = state.feed.next_step(epochs, tail);
        state.queue.buffered = state.feed.buffered_bytes();
        if state.feed.is_live() {
            for _ in 0..std::mem::take(&mut state.pongs_owed) {
                self.push_locked(&mut state, ServerFrame::Pong.into());
            }
        }
        step
    }

    pub(in crate::hub) fn offer(&self, entry: &Arc<Entry>) {
        // Before the lock, because each link of a crowded session causes such an event for all the others.
        if !self.reader.wants(entry.about_a_link) {
            return;
        }
        let mut state = self.state.lock();
        let has_room = state.queue.try_charge(Outgoing::Event(entry.clone()).weight());
        let max_buffered = if has_room { state.queue.replay_bytes() } else { 0 };
        match (state.feed.offer(entry, max_buffered), has_room) {
            (true, true) => self.push_event(&mut state, entry),
            // It will read the event from the log, once its owner has room.
            (true, false) => {
                drop(state);
                let reached =
                    Position { sequence: entry.position.sequence.saturating_sub(1), ..entry.position };
                self.interrupt(Interruption { reached, gap: None });
            }
            (false, _) => {
                state.queue.buffered = state.feed.buffered_bytes();
                state.queue.settle();
            }
        }
    }

    /// Queues a frame to go out in one write with the event at `sequence`, which the hub has yet to offer.
    pub(in crate::hub) fn push_with_event(&self, frame: ServerFrame, sequence: u64) {
        let mut state = self.state.lock();
        self.enqueue(&mut state, frame.into());
        if !state.feed.accepts(sequence) {
            self.flush();
        }
    }

    pub(in crate::hub) fn interrupt(&self, interruption: Interruption) {
        if self.state.lock().feed.handle_interruption(interruption) {
            self.flush();
            self.changed.notify_waiters();
        }
    }
}

/// The link's own task calls these.
impl Link {
    /// For telling the feed how a step went.
    pub fn with_feed(&self, report: impl FnOnce(&mut Feed<Entry>)) {
        report(&mut self.state.lock().feed);
    }

    pub async fn interrupted(&self) {
        self.until(|state| (!state.feed.is_live()).then_some(())).await;
    }

    /// Unlike the hub, replay waits for a slow client.
    pub async fn replay(&self, entries: Vec<Arc<Entry>>) {
        self.hold_for_replay(entries.iter().map(|entry| Outgoing::Event(entry.clone()).weight()).sum());
        for entry in entries {
            let push = |state: &mut State| {
                state.queue.replaying -= Outgoing::Event(entry.clone()).weight();
                self.push_event(state, &entry);
            };
            self.until(|state| state.queue.has_room_for_replay().then(|| push(state))).await;
        }
    }

    /// For a page that is about to be replayed. False if its owner has no room for so many bytes.
    pub fn try_reserve(&self, bytes: usize) -> bool {
        let queue = &mut self.state.lock().queue;
        queue.replaying = 0;
        queue.replaying = if queue.try_charge(bytes) { bytes } else { 0 };
        queue.settle();
        queue.replaying == bytes
    }

    pub async fn reserve(&self, bytes: usize) {
        let mut failures = 0u32;
        while !self.try_reserve(bytes) {
            tokio::time::sleep(exponential(LOOK_FOR_ROOM_AFTER, failures, LONGEST_WAIT_FOR_ROOM)).await;
            failures = failures.saturating_add(1);
        }
    }

    /// Gives back what was reserved and not used.
    pub fn end_replay(&self) {
        self.hold_for_replay(0);
    }

    fn hold_for_replay(&self, bytes: usize) {
        let queue = &mut self.state.lock().queue;
        queue.replaying = bytes;
        queue.settle();
    }

    /// Answers a `ping` frame, but not before the replay is over.
    pub fn pong(&self) {
        let mut state = self.state.lock();
        if state.feed.is_live() {
            self.push_locked(&mut state, ServerFrame::Pong.into());
        } else {
            state.pongs_owed = state.pongs_owed.saturating_add(1);
        }
    }

    fn push_event(&self, state: &mut State, entry: &Arc<Entry>) {
        if self.reader.wants(entry.about_a_link) {
            self.push_locked(state, Outgoing::Event(entry.clone()));
        }
        if entry.ends_session {
            self.close_locked(state, Cause::SessionEnded);
        }
    }
}
