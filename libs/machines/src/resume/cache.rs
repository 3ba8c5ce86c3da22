//! The tail's entries, bounded by size and by age.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use holdfast_protocol::{SessionId, Timestamp};

use super::{Entry, Reader, evicted::Evicted};

const PAGE: usize = 256;
/// An entry's bookkeeping, beside its frame.
const ENTRY_OVERHEAD: usize = 200;
/// One session in a generation of [`Evicted`] for each this many bytes of cache, which adds at most a fifth.
const BYTES_PER_REMEMBERED_SESSION: usize = 512;

pub struct Cache<E> {
    pub max_bytes: usize,
    max_age: Duration,
    /// Every entry after this sequence is here.
    floor: u64,
    /// Leaves out the events about links.
    evicted: Evicted,
    bytes: usize,
    oldest_first: VecDeque<(SessionId, Timestamp)>,
    by_session: HashMap<SessionId, VecDeque<Arc<E>>>,
}

impl<E: Entry> Cache<E> {
    pub fn new(max_bytes: usize, max_age: Duration) -> Self {
        Self {
            max_bytes,
            max_age,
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

    pub fn push(&mut self, session: SessionId, entry: Arc<E>, stored_at: Timestamp) {
        self.bytes += entry.bytes() + ENTRY_OVERHEAD;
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
                self.bytes -= entry.bytes() + ENTRY_OVERHEAD;
                self.floor = entry.position().sequence;
                if !entry.is_about_a_link() {
                    self.evicted.note(session, self.floor);
                }
            }
            if entries.is_empty() {
                self.by_session.remove(&session);
            }
        }
    }

    /// The session's next entries after `sequence`.
    pub fn after(&self, session: SessionId, sequence: u64) -> Vec<Arc<E>> {
        let Some(entries) = self.by_session.get(&session) else { return Vec::new() };
        let first = entries.partition_point(|entry| entry.position().sequence <= sequence);
        entries.range(first..).take(PAGE).cloned().collect()
    }
}
