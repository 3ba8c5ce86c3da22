//! Fans the log out to this gateway's links.
//!
//! The gateway follows the whole log through one consumer. The rules are in [`holdfast_machines::resume`], and the
//! hub is the lock that they ask for: a link takes a step, or the tail takes an entry, but never both at once.

mod entry;
mod follow;
mod lag;
mod link;
mod log_reads;

use std::{collections::HashMap, sync::Arc, time::Duration};

use holdfast_bus::{Stored, Traffic};
use holdfast_machines::resume::{Interruption, Step, Tail};
use holdfast_protocol::{
    LinkId, Position, SessionId,
    frame::{Ack, ServerFrame},
};
use holdfast_settings::Settings;
use parking_lot::Mutex;

pub use self::{
    entry::Entry,
    follow::follow_log,
    link::{Link, Outgoing},
    log_reads::LogReads,
};

const CACHE_MAX_AGE: Duration = Duration::from_mins(5);

pub struct Hub(Mutex<State>);

struct State {
    tail: Tail<Entry>,
    /// There is a consumer, so what is stored now will soon be offered.
    flowing: bool,
    links: HashMap<SessionId, Vec<Arc<Link>>>,
}

impl Hub {
    /// No link is admitted until [`follow_log`] has given the hub its real position.
    pub fn new(settings: &Settings) -> Self {
        let max_bytes = settings.gateway.cache_size.try_into().unwrap_or(usize::MAX);
        let tail = Tail::new(max_bytes, CACHE_MAX_AGE.min(settings.log.retention));
        Self(Mutex::new(State { tail, flowing: false, links: HashMap::new() }))
    }

    pub fn position(&self) -> Position {
        self.0.lock().tail.position()
    }

    /// From now on the link gets live frames. Events wait until [`Hub::next_step`] says that it is live.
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

    pub fn next_step(&self, link: &Link) -> Step<Entry> {
        link.next_step(&self.0.lock().tail)
    }

    /// A writer gets its own event a moment after the ack, and one write for both costs half as much.
    pub fn acknowledge(&self, link: &Link, ack: Ack, stored: Position) {
        let state = self.0.lock();
        let reached = state.tail.position();
        if state.flowing && stored.epoch == reached.epoch && stored.sequence > reached.sequence {
            link.push_with_event(ServerFrame::Ack(ack), stored.sequence);
        } else {
            link.push(ServerFrame::Ack(ack));
        }
    }

    /// To the session's links on this gateway, except the one that it is `from`.
    pub fn relay(&self, session: SessionId, traffic: &Traffic, from: Option<LinkId>) {
        for link in self.0.lock().links_of(session).iter().filter(|link| Some(link.opening.id) != from) {
            link.push(Outgoing::Live(traffic.clone()));
        }
    }

    /// Acks must not wait for events that are held up.
    fn set_flowing(&self, flowing: bool) {
        let mut state = self.0.lock();
        if std::mem::replace(&mut state.flowing, flowing) && !flowing {
            state.links.values().flatten().for_each(|link| link.flush());
        }
    }

    fn append(&self, Stored { position, stored_at, content, .. }: Stored) {
        let event = content.map(|(session, event)| (session, Arc::new(Entry::new(session, position, event))));
        let mut state = self.0.lock();
        if let Some(interruption) = state.tail.append(position, stored_at, event.clone()) {
            state.interrupt_links(interruption);
        }
        if let Some((session, entry)) = event {
            state.links_of(session).iter().for_each(|link| link.offer(&entry));
        }
    }
}

impl State {
    fn links_of(&self, session: SessionId) -> &[Arc<Link>] {
        self.links.get(&session).map_or(&[], Vec::as_slice)
    }

    fn interrupt_links(&self, interruption: Interruption) {
        self.links.values().flatten().for_each(|link| link.interrupt(interruption));
    }
}
