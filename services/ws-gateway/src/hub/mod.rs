//! Fans the log out to this gateway's links.
//!
//! The gateway reads the whole log through one consumer, and keeps its newest stretch in memory. A link
//! starts to follow under the same lock that admits new entries, and only once it has had all that the
//! hub holds for it. That is why there is no hole between replay and live.

mod cache;
mod evicted;
mod lag;
mod pump;

use std::{collections::HashMap, sync::Arc};

use holdfast_bus::{Stored, Traffic};
use holdfast_machines::{epochs::Epochs, resume::Gap};
use holdfast_protocol::{
    LinkId, LogEpoch, Position, SessionId, Timestamp,
    frame::{Ack, ServerFrame},
};
use holdfast_settings::Settings;
use parking_lot::Mutex;

use self::cache::Cache;
pub use self::{cache::Entry, pump::pump};
use crate::{
    Gateway,
    link::{Link, Outgoing},
};

pub struct Hub(Mutex<State>);

struct State {
    /// As of the pump's latest look at the log.
    epochs: Epochs,
    /// Every entry up to here has been offered to the links that follow.
    position: Position,
    /// When the entry at `position` was stored, if the hub has seen it.
    stored_at: Option<Timestamp>,
    /// The pump has a consumer, so what is stored now will soon be offered.
    flowing: bool,
    cache: Cache,
    links: HashMap<SessionId, Vec<Arc<Link>>>,
}

/// The answer to a link that asks to follow from its cursor.
pub enum Join {
    Following,
    /// Send these first, then ask again.
    Backlog(Vec<Arc<Entry>>),
    /// Read the log up to here first.
    Behind {
        through: Position,
    },
    /// The hub has not come as far. Make sure that the log has.
    Ahead,
    /// The cursor is not in the log as the hub knows it; either may be out of date.
    OtherLog,
    /// The hub has seen the log lose entries that the link may have been sent.
    Gap(Gap),
}

impl Hub {
    pub fn new(settings: &Settings) -> Self {
        // No link is admitted until the pump has given the hub its real position.
        let epochs = Epochs::new(LogEpoch(0), []);
        Self(Mutex::new(State {
            position: epochs.at(0),
            epochs,
            stored_at: None,
            flowing: false,
            cache: Cache::new(settings),
            links: HashMap::new(),
        }))
    }

    pub fn position(&self) -> Position {
        self.0.lock().position
    }

    /// From now on the link gets live frames. Events wait for [`Hub::join`].
    pub fn register(&self, link: Arc<Link>) {
        self.0.lock().links.entry(link.opening.session).or_insert_with(|| Vec::with_capacity(1)).push(link);
    }

    pub fn unregister(&self, link: &Arc<Link>) {
        let mut state = self.0.lock();
        let Some(links) = state.links.get_mut(&link.opening.session) else { return };
        links.retain(|other| !Arc::ptr_eq(other, link));
        if links.is_empty() {
            state.links.remove(&link.opening.session);
        }
    }

    pub fn links(&self) -> Vec<Arc<Link>> {
        self.0.lock().links.values().flatten().cloned().collect()
    }

    pub fn find(&self, session: SessionId, ids: &[LinkId]) -> Vec<Arc<Link>> {
        let state = self.0.lock();
        state.links_of(session).iter().filter(|link| ids.contains(&link.opening.id)).cloned().collect()
    }

    /// `in_log` says that the log is known to reach as far as `cursor`.
    pub fn join(&self, link: &Link, cursor: Position, in_log: bool) -> Join {
        let state = self.0.lock();
        let (position, floor) = (state.position, state.cache.floor(link.reader));
        if let Some(gap) = link.take_gap() {
            return Join::Gap(gap);
        }
        if !state.epochs.contains(cursor) {
            return Join::OtherLog;
        }
        if cursor.sequence > position.sequence && !in_log {
            return Join::Ahead;
        }
        let backlog = if cursor.sequence >= floor {
            state.cache.after(link.opening.session, cursor.sequence)
        } else {
            match link.take_set_aside(cursor.sequence, position.sequence) {
                Ok(entries) => entries,
                Err(through) => return Join::Behind { through: state.epochs.at(through.min(floor)) },
            }
        };
        if !backlog.is_empty() {
            return Join::Backlog(backlog);
        }
        link.follow(cursor);
        Join::Following
    }

    /// A writer gets its own event a moment after the ack, and one write for both costs half as much.
    pub fn acknowledge(&self, link: &Link, ack: Ack, stored: Position) {
        let State { flowing, position, .. } = &*self.0.lock();
        if *flowing && stored.epoch == position.epoch && stored.sequence > position.sequence {
            link.push_with_event(ServerFrame::Ack(ack), stored.sequence);
        } else {
            link.push(ServerFrame::Ack(ack));
        }
    }

    /// Acks must not wait for events that are held up.
    fn note_flow(&self, flowing: bool) {
        let mut state = self.0.lock();
        if std::mem::replace(&mut state.flowing, flowing) && !flowing {
            state.links.values().flatten().for_each(|link| link.flush());
        }
    }

    pub fn relay(&self, session: SessionId, traffic: &Traffic, from: Option<LinkId>) {
        for link in self.0.lock().links_of(session).iter().filter(|link| Some(link.opening.id) != from) {
            link.push(Outgoing::Live(traffic.clone()));
        }
    }

    fn ingest(&self, Stored { position, stored_at, content, .. }: Stored) {
        let entry = content.map(|(session, event)| (session, Arc::new(Entry::new(session, position, event))));
        let mut state = self.0.lock();
        if position.sequence != state.position.sequence + 1 {
            // The log was trimmed past us, or has a hole. Each link finds out for itself whether it lost anything.
            let before = state.epochs.at(position.sequence.saturating_sub(1));
            state.restart(before, None);
        }
        (state.position, state.stored_at) = (position, Some(stored_at));
        let Some((session, entry)) = entry else { return };
        for link in state.links_of(session) {
            link.offer(&entry);
        }
        state.cache.push(session, entry, stored_at);
    }
}

impl State {
    fn links_of(&self, session: SessionId) -> &[Arc<Link>] {
        self.links.get(&session).map_or(&[], Vec::as_slice)
    }

    /// Sends every link back to catch up from where it was.
    fn release_links(&self, gap: Option<Gap>) {
        for link in self.links.values().flatten() {
            link.unfollow(self.position, gap);
        }
    }

    /// Jumps to `position`.
    fn restart(&mut self, position: Position, gap: Option<Gap>) {
        self.release_links(gap);
        (self.position, self.stored_at) = (position, None);
        self.cache.restart(position.sequence);
    }
}

impl Gateway {
    /// To the session's other links, on every gateway. It promises nothing while NATS is away.
    pub async fn relay(
        &self,
        session: SessionId,
        traffic: Traffic,
        from: Option<LinkId>,
        traceparent: Option<&str>,
    ) {
        self.hub.relay(session, &traffic, from);
        let _ = self.live.send(session, traffic, traceparent).await;
    }
}
