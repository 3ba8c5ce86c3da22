//! Where a link stands with the hub. The hub calls the public methods under its lock.

use std::sync::Arc;

use holdfast_machines::{disconnect::Cause, resume::Gap};
use holdfast_protocol::{Position, frame::ServerFrame};

use super::{Link, Outgoing, State, set_aside::SetAside};
use crate::hub::Entry;

#[derive(Default)]
pub(super) enum Feed {
    #[default]
    CatchingUp,
    /// It is further behind than the cache reaches.
    ReadingLog(Box<SetAside>),
    /// The hub delivers the entries after this place.
    Following(Position),
    /// The hub has let go, at this position.
    Dropped(Position),
}

impl Link {
    pub fn follow(&self, after: Position) {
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
            Feed::Following(after) if entry.position.sequence > after.sequence => {
                self.push_event(&mut state, entry)
            }
            Feed::ReadingLog(set_aside) => set_aside.push(entry.clone(), self.max_queued / 4),
            _ => {}
        }
    }

    /// Queues a frame to go out in one write with the event at `sequence`, which the hub has yet to offer.
    pub fn push_with_event(&self, frame: ServerFrame, sequence: u64) {
        let mut state = self.state.lock();
        self.enqueue(&mut state, frame.into());
        if !matches!(state.feed, Feed::Following(after) if after.sequence < sequence) {
            self.flush();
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

    /// `reached` is how far the hub had come. A `gap` is kept for the link's next join, whatever it is doing now.
    pub fn unfollow(&self, reached: Position, gap: Option<Gap>) {
        let mut state = self.state.lock();
        if let Some(gap) = gap {
            state.gap = Some(Box::new(gap));
        }
        match state.feed {
            Feed::Following(after) => {
                state.feed = Feed::Dropped(if after.sequence > reached.sequence { after } else { reached });
                self.flush();
                self.changed.notify_waiters();
            }
            Feed::ReadingLog(_) => state.feed = Feed::CatchingUp,
            Feed::CatchingUp | Feed::Dropped(_) => {}
        }
    }

    pub fn take_gap(&self) -> Option<Gap> {
        self.state.lock().gap.take().map(|gap| *gap)
    }

    pub(super) async fn dropped(&self) -> Position {
        self.until(|state| match std::mem::take(&mut state.feed) {
            Feed::Dropped(position) => Some(position),
            other => {
                state.feed = other;
                None
            }
        })
        .await
    }

    /// Unlike the hub, replay waits for a slow client.
    pub(super) async fn replay(&self, entry: &Arc<Entry>) {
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
    pub(super) fn pong(&self) {
        let mut state = self.state.lock();
        match state.feed {
            Feed::Following(_) => self.push_locked(&mut state, ServerFrame::Pong.into()),
            _ => state.pongs_owed = state.pongs_owed.saturating_add(1),
        }
    }
}
