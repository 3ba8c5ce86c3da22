//! The events that arrive for a link while it reads the log.
//!
//! A read takes time. Without these, a busy session would always be one read ahead of its link, which would never
//! go live.

use std::{collections::VecDeque, sync::Arc};

use super::Entry;

pub struct Buffer<E> {
    /// Every entry that the link wants after this sequence is here.
    floor: u64,
    entries: VecDeque<Arc<E>>,
    bytes: usize,
}

impl<E: Entry> Buffer<E> {
    pub fn after(floor: u64) -> Self {
        Self { floor, entries: VecDeque::new(), bytes: 0 }
    }

    pub fn push(&mut self, entry: Arc<E>, max_bytes: usize) {
        self.bytes += entry.bytes();
        self.entries.push_back(entry);
        while self.bytes > max_bytes
            && let Some(oldest) = self.entries.pop_front()
        {
            (self.floor, self.bytes) = (oldest.position().sequence, self.bytes - oldest.bytes());
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Hands over the entries after `sequence`, or says how far the log has to be read first.
    pub fn take_after(&mut self, sequence: u64) -> Result<Vec<Arc<E>>, u64> {
        if sequence < self.floor {
            return Err(self.floor);
        }
        let entries = Vec::from_iter(self.entries.drain(..).filter(|it| it.position().sequence > sequence));
        (self.floor, self.bytes) = (entries.last().map_or(sequence, |last| last.position().sequence), 0);
        Ok(entries)
    }
}
