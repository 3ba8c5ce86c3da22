//! A link's [`Feed`], joined to its queue.

use std::sync::Arc;

use holdfast_machines::{
    disconnect::Cause,
    epochs::Epochs,
    resume::{Feed, Interruption, Step, Tail},
};
use holdfast_protocol::frame::ServerFrame;

use super::{Link, Outgoing, State};
use crate::hub::entry::Entry;

/// The hub calls these under its lock.
impl Link {
    pub(in crate::hub) fn next_step(&self, epochs: &Epochs, tail: &Tail, is_guessed: bool) -> Step<Entry> {
        let mut state = self.state.lock();
        // Or its replay would seem to be over before the session's last events.
        if is_guessed && state.feed.is_resuming() {
            return Step::Wait;
        }
        let step = state.feed.next_step(epochs, tail);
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
        if state.feed.offer(entry, self.max_queued / 4) {
            self.push_event(&mut state, entry);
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
        for entry in entries {
            self.until(|state| self.has_room(state).then(|| self.push_event(state, &entry))).await;
        }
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
