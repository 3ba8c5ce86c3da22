//! The newest stretch of the log, so that most resumes ask nothing of NATS.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use holdfast_protocol::{
    Cursor, Event, Position, SessionId, Timestamp,
    frame::{EventFrame, ServerFrame},
    to_json,
};
use holdfast_settings::Settings;
use tokio_tungstenite::tungstenite::Utf8Bytes;

use super::evicted::Evicted;
use crate::replay::Reader;

const MAX_AGE: Duration = Duration::from_mins(5);
const BACKLOG_PAGE: usize = 256;
/// An entry's bookkeeping, beside its frame.
const ENTRY_OVERHEAD: usize = 200;
/// One session in a generation of [`Evicted`] for each this many bytes of cache, which adds at most a fifth.
const BYTES_PER_REMEMBERED_SESSION: usize = 512;

/// An event, serialised once for all the links that get it.
pub struct Entry {
    pub position: Position,
    pub cursor: Cursor,
    pub frame: Utf8Bytes,
    pub about_a_link: bool,
    pub ends_session: bool,
}

impl Entry {
    pub fn new(session: SessionId, position: Position, event: Event) -> Self {
        let (about_a_link, ends_session) = (event.is_about_a_link(), event.kind == Event::SESSION_ENDED);
        let cursor = Cursor::new(session, position);
        let mut frame = to_json(&ServerFrame::Event(EventFrame::new(cursor, event)));
        frame.shrink_to_fit();
        Self { position, cursor, frame: frame.into(), about_a_link, ends_session }
    }
}

pub struct Cache {
    max_bytes: usize,
    max_age: Duration,
    /// Every entry after this sequence is here.
    floor: u64,
    /// Leaves out the events about links.
    evicted: Evicted,
    bytes: usize,
    oldest_first: VecDeque<(SessionId, Timestamp)>,
    by_session: HashMap<SessionId, VecDeque<Arc<Entry>>>,
}

impl Cache {
    pub fn new(settings: &Settings) -> Self {
        let max_bytes = settings.gateway.cache_size.try_into().unwrap_or(usize::MAX);
        Self {
            max_bytes,
            max_age: MAX_AGE.min(settings.log.retention),
            floor: 0,
            evicted: Evicted::after(0, max_bytes / BYTES_PER_REMEMBERED_SESSION),
            bytes: 0,
            oldest_first: VecDeque::new(),
            by_session: HashMap::new(),
        }
    }

    /// Every entry after this sequence that the reader wants is here.
    pub fn floor(&self, reader: Reader) -> u64 {
        if reader.with_links { self.floor } else { self.evicted.through(reader.session) }
    }

    pub fn restart(&mut self, floor: u64) {
        (self.floor, self.bytes) = (floor, 0);
        self.evicted = Evicted::after(floor, self.max_bytes / BYTES_PER_REMEMBERED_SESSION);
        self.oldest_first.clear();
        self.by_session.clear();
    }

    pub fn push(&mut self, session: SessionId, entry: Arc<Entry>, stored_at: Timestamp) {
        self.bytes += entry.frame.len() + ENTRY_OVERHEAD;
        self.oldest_first.push_back((session, stored_at));
        self.by_session.entry(session).or_default().push_back(entry);
        self.evict(stored_at);
    }

    pub fn evict(&mut self, now: Timestamp) {
        while let Some(&(session, stored_at)) = self.oldest_first.front()
            && (self.bytes > self.max_bytes || stored_at + self.max_age <= now)
        {
            self.oldest_first.pop_front();
            let Some(entries) = self.by_session.get_mut(&session) else { continue };
            if let Some(entry) = entries.pop_front() {
                self.bytes -= entry.frame.len() + ENTRY_OVERHEAD;
                self.floor = entry.position.sequence;
                if !entry.about_a_link {
                    self.evicted.note(session, self.floor);
                }
            }
            if entries.is_empty() {
                self.by_session.remove(&session);
            }
        }
    }

    /// The session's next entries after `sequence`.
    pub fn after(&self, session: SessionId, sequence: u64) -> Vec<Arc<Entry>> {
        let Some(entries) = self.by_session.get(&session) else { return Vec::new() };
        let first = entries.partition_point(|entry| entry.position.sequence <= sequence);
        entries.range(first..).take(BACKLOG_PAGE).cloned().collect()
    }
}
