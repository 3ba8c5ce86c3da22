//! The sessions of one partition that this gateway serves: their tails, and their links.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use holdfast_bus::{Republished, Stored, Usage};
use holdfast_machines::{
    epochs::Epochs,
    resume::{Arrival, Interruption, Step, Tail},
};
use holdfast_protocol::{Event, LogEpoch, Position, SessionId, Timestamp};
use tokio::time::Instant;

use super::{Entry, Link};

/// An event that is known to be stored, and has not come after so long, is looked for.
const EXPECT_WITHIN: Duration = Duration::from_millis(500);
/// Stands for an event that may have been stored.
const ANY: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Republished,
    /// The whole stream, from after this sequence.
    Followed(u64),
}

pub struct Partition {
    epochs: Epochs,
    /// The newest entry that is known, and when it was stored. `None` until the log has been reached.
    newest: Option<(Position, Timestamp)>,
    /// `None` while events are not coming.
    source: Option<Source>,
    sessions: HashMap<SessionId, Served>,
    /// When to look whether a session's tail has reached a sequence. A session is here at most once.
    expected: VecDeque<(Instant, SessionId, u64)>,
    /// Since when something that is stored may not have reached this gateway.
    pub behind_since: Option<Instant>,
}

struct Served {
    tail: Tail,
    links: Vec<Arc<Link>>,
    subscribers: u32,
    /// The newest sequence that is expected, while the session is in [`Partition::expected`].
    expects: Option<u64>,
    /// The log has not answered since the session came here, so the tail may be early.
    is_guessed: bool,
}

impl Served {
    fn interrupt(&self, interruption: Option<Interruption>) {
        if let Some(interruption) = interruption {
            self.links.iter().for_each(|link| link.interrupt(interruption));
        }
    }

    fn skip_to(&mut self, position: Position) {
        let interruption = self.tail.skip_to(position);
        self.interrupt(interruption);
    }
}

impl Partition {
    pub fn new() -> Self {
        let (newest, source, sessions, expected, behind_since) = Default::default();
        Self { epochs: Epochs::new(LogEpoch(0), []), newest, source, sessions, expected, behind_since }
    }

    pub fn newest(&self) -> Option<(Position, Timestamp)> {
        self.newest
    }

    pub fn known_end(&self) -> Option<Position> {
        self.newest.map(|(position, _)| position)
    }

    /// True for the session's first. Its tail is then looked at soon, unless [`Partition::begin_at`] says that all is well.
    pub fn add_subscriber(&mut self, session: SessionId) -> bool {
        let tail = Tail::new(self.known_end().unwrap_or(self.epochs.at(0)));
        let served = self.sessions.entry(session).or_insert(Served {
            tail,
            links: Vec::new(),
            subscribers: 0,
            expects: None,
            is_guessed: true,
        });
        served.subscribers += 1;
        let is_first = served.subscribers == 1;
        if is_first {
            self.doubt(session);
        }
        is_first
    }

    /// True for its last.
    pub fn remove_subscriber(&mut self, session: SessionId) -> bool {
        let Some(served) = self.sessions.get_mut(&session) else { return false };
        served.subscribers -= 1;
        served.subscribers == 0 && self.sessions.remove(&session).is_some()
    }

    /// `end` was read after the session was subscribed to.
    pub fn begin_at(&mut self, session: SessionId, end: Position, is_sure: bool) {
        if let Some(served) = self.sessions.get_mut(&session).filter(|_| self.epochs.contains(end)) {
            served.skip_to(end);
            served.is_guessed = false;
            served.expects =
                served.expects.map(|expects| if is_sure && self.source.is_some() { 0 } else { expects });
        }
    }

    pub fn add_link(&mut self, link: Arc<Link>) {
        if let Some(served) = self.sessions.get_mut(&link.opening.session) {
            served.links.reserve_exact(served.links.is_empty().into());
            served.links.push(link);
        }
    }

    pub fn remove_link(&mut self, link: &Arc<Link>) {
        if let Some(served) = self.sessions.get_mut(&link.opening.session) {
            served.links.retain(|other| !Arc::ptr_eq(other, link));
        }
    }

    pub fn links(&self) -> impl Iterator<Item = &Arc<Link>> {
        self.sessions.values().flat_map(|served| &served.links)
    }

    pub fn links_of(&self, session: SessionId) -> &[Arc<Link>] {
        self.sessions.get(&session).map_or(&[], |served| &served.links)
    }

    pub fn next_step(&self, link: &Link) -> Step<Entry> {
        self.sessions
            .get(&link.opening.session)
            .map_or(Step::Wait, |served| link.next_step(&self.epochs, &served.tail, served.is_guessed))
    }

    /// Events come from `source` from now on. Each link finds out for itself what it has missed.
    ///
    /// True if the stream is another than before.
    pub fn align(&mut self, usage: &Usage, was_rewound: bool, source: Source) -> bool {
        let was_replaced = self.newest.is_some() && self.epochs.log() != usage.extent.epochs.log();
        (self.epochs, self.source) = (usage.extent.epochs.clone(), Some(source));
        self.newest = Some((usage.extent.end(), usage.last_stored_at));
        for served in self.sessions.values_mut() {
            let interruption = served.tail.align(&usage.extent, was_rewound);
            served.is_guessed = false;
            served.interrupt(Some(interruption));
        }
        was_replaced
    }

    pub fn stop(&mut self) {
        if let (Some(Source::Followed(_)), Some(end)) = (self.source.take(), self.known_end()) {
            self.sessions.values_mut().for_each(|served| served.tail.pass_to(end));
        }
        self.behind_since.get_or_insert_with(Instant::now);
        // Acks must not wait for events that are held up.
        self.links().for_each(|link| link.flush());
    }

    fn note_stored(&mut self, position: Position, stored_at: Timestamp) {
        self.newest = self
            .newest
            .filter(|(newest, _)| newest.sequence >= position.sequence)
            .or(Some((position, stored_at)));
    }

    /// Call it before a tail is moved there. A rewind is found by the newest entry, so no tail may be past that.
    pub fn note_end(&mut self, usage: &Usage) {
        if self.source == Some(Source::Republished) && self.epochs.contains(usage.extent.end()) {
            self.note_stored(usage.extent.end(), usage.last_stored_at);
        }
    }

    pub fn take_republished(
        &mut self,
        session: SessionId,
        Republished { log, sequence, previous, stored_at, event }: Republished,
    ) {
        match self.source {
            Some(Source::Republished) if log == self.epochs.log() => {
                self.append(self.epochs.at(sequence), stored_at, previous, session, event);
            }
            Some(Source::Followed(_)) => {}
            // Its epoch is not known yet, and it may be newer than the end that the tail will be aligned with.
            _ => self.doubt(session),
        }
    }

    pub fn take_followed(&mut self, Stored { position, stored_at, content, .. }: Stored) {
        match (self.source, content) {
            (Some(Source::Followed(after)), Some((session, event))) => {
                self.append(position, stored_at, Some(after), session, Some(event))
            }
            _ => self.note_stored(position, stored_at),
        }
    }

    fn append(
        &mut self,
        position: Position,
        stored_at: Timestamp,
        previous: Option<u64>,
        session: SessionId,
        event: Option<Event>,
    ) {
        self.note_stored(position, stored_at);
        let Some(served) = self.sessions.get_mut(&session) else { return };
        match (served.tail.append(position, previous), event) {
            (Arrival::Next, Some(event)) => {
                let entry = Arc::new(Entry::new(session, position, event));
                served.links.iter().for_each(|link| link.offer(&entry));
            }
            (Arrival::AfterAGap(interruption), _) => served.interrupt(Some(interruption)),
            (Arrival::Next | Arrival::Late, _) => {}
        }
    }

    /// Notes that the session has an event there. True if its links will soon be offered that, or be interrupted.
    pub fn expect(&mut self, session: SessionId, stored: Position) -> bool {
        let is_ahead = |served: &Served| stored.sequence > served.tail.position().sequence;
        let is_coming = self.source.is_some()
            && self.epochs.contains(stored)
            && self.sessions.get(&session).is_some_and(is_ahead);
        if is_coming {
            self.look_later(session, stored.sequence);
        }
        is_coming
    }

    /// Has the log looked at for an event of the session that did not come.
    pub fn doubt(&mut self, session: SessionId) {
        self.look_later(session, ANY);
    }

    fn look_later(&mut self, session: SessionId, sequence: u64) {
        let Some(served) = self.sessions.get_mut(&session) else { return };
        if served.expects.is_none() {
            self.expected.push_back((Instant::now() + EXPECT_WITHIN, session, sequence));
        }
        served.expects = served.expects.max(Some(sequence));
    }

    /// The sessions whose expected event is overdue.
    pub fn take_overdue(&mut self) -> Vec<SessionId> {
        let (mut overdue, now) = (Vec::new(), Instant::now());
        while let Some((_, session, sequence)) = self.expected.pop_front_if(|(due, ..)| *due <= now) {
            let Some(served) = self.sessions.get_mut(&session) else { continue };
            match (served.expects.take(), served.tail.position().sequence) {
                (Some(newest), reached) if newest > reached && sequence <= reached => {
                    self.look_later(session, newest)
                }
                (Some(newest), reached) if newest > reached => overdue.push(session),
                _ => {}
            }
        }
        self.expected.shrink_to(2 * self.expected.len());
        overdue
    }

    pub fn sessions(&self) -> Vec<SessionId> {
        self.sessions.keys().copied().collect()
    }

    pub fn tail_of(&self, session: SessionId) -> Option<Position> {
        Some(self.sessions.get(&session)?.tail.position())
    }

    /// The log has nothing beyond the session's tail.
    pub fn confirm(&mut self, session: SessionId) {
        if let Some(served) = self.sessions.get_mut(&session) {
            served.is_guessed = false;
        }
    }

    /// Takes the outcome of a look at the session's log from `from` to `end`.
    pub fn finish_check(&mut self, session: SessionId, (from, end): (Position, Position), found_any: bool) {
        let Some(served) = self.sessions.get_mut(&session).filter(|_| self.epochs.contains(end)) else {
            return;
        };
        served.is_guessed = false;
        match served.tail.position() {
            reached if !found_any && reached.sequence >= from.sequence => served.tail.pass_to(end),
            reached if reached == from => served.skip_to(end),
            // It has had events meanwhile, and perhaps not all.
            _ => self.doubt(session),
        }
    }
}
