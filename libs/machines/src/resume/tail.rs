//! The newest stretch of the log, as one gateway has it, so that most resumes ask nothing of NATS.

use std::{sync::Arc, time::Duration};

use holdfast_protocol::{LogEpoch, Position, SessionId, Timestamp, frame::ResetReason};

use super::{Entry, Extent, Gap, cache::Cache};
use crate::epochs::Epochs;

pub struct Tail<E> {
    /// As of the latest [`Tail::align`].
    pub(super) epochs: Epochs,
    pub(super) position: Position,
    stored_at: Option<Timestamp>,
    pub(super) cache: Cache<E>,
}

/// The tail's next entry may not follow on from its last. Give this to every feed before that entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interruption {
    /// How far the tail had come.
    pub reached: Position,
    /// A loss that a feed could not find out from its cursor.
    pub gap: Option<Gap>,
}

impl<E: Entry> Tail<E> {
    /// It is in no log until it has been aligned with one.
    pub fn new(max_bytes: usize, max_age: Duration) -> Self {
        let epochs = Epochs::new(LogEpoch(0), []);
        Self { position: epochs.at(0), epochs, stored_at: None, cache: Cache::new(max_bytes, max_age) }
    }

    /// Every entry up to here has been offered to the feeds.
    pub fn position(&self) -> Position {
        self.position
    }

    /// When the entry at its position was stored, if the tail has seen that entry.
    pub fn stored_at(&self) -> Option<Timestamp> {
        self.stored_at
    }

    /// Whether `position` is in this log, and still to come.
    pub fn is_before(&self, position: Position) -> bool {
        position.sequence > self.position.sequence && self.epochs.contains(position)
    }

    /// Takes the log's next entry, whose `event` is `None` for a marker. Offer the event to its session's feeds.
    #[must_use]
    pub fn append(
        &mut self,
        position: Position,
        stored_at: Timestamp,
        event: Option<(SessionId, Arc<E>)>,
    ) -> Option<Interruption> {
        let (reached, skipped) = (self.position, position.sequence != self.position.sequence + 1);
        if skipped {
            // The log was trimmed past us, or has a hole. Each feed finds out for itself whether it lost anything.
            self.cache.restart(position.sequence.saturating_sub(1));
        }
        (self.position, self.stored_at) = (position, Some(stored_at));
        if let Some((session, entry)) = event {
            self.cache.push(session, entry, stored_at);
        }
        skipped.then_some(Interruption { reached, gap: None })
    }

    /// Comes into line with whatever happened to the log while the tail did not follow it.
    ///
    /// `was_rewound` says that the log has lost the tail's last entry, although its epochs do not show that.
    #[must_use]
    pub fn align(&mut self, log: &Extent, log_bytes: u64, was_rewound: bool) -> Option<Interruption> {
        let (reached, is_in_log) = (self.position, log.epochs.contains(self.position));
        if was_rewound {
            self.jump_to(log.end());
        } else if !is_in_log {
            self.jump_to(self.warm_start(log, log_bytes));
        }
        // A feed that is ahead of the tail may have had entries that are now lost.
        let has_new_epochs = std::mem::replace(&mut self.epochs, log.epochs.clone()) != log.epochs;
        // No delivery would show that the log's last entries are missing.
        let next = log.skip_missing(self.position.sequence);
        let skipped = next > self.position.sequence;
        if skipped {
            self.jump_to(log.epochs.at(next));
        }
        let gap = was_rewound.then(|| Gap { reason: ResetReason::LogRewound, continue_from: log.end() });
        (was_rewound || !is_in_log || has_new_epochs || skipped).then_some(Interruption { reached, gap })
    }

    /// Drops the entries that have grown too old.
    pub fn evict(&mut self, now: Timestamp) {
        self.cache.evict(now);
    }

    fn jump_to(&mut self, position: Position) {
        (self.position, self.stored_at) = (position, None);
        self.cache.restart(position.sequence);
    }

    /// Far enough back to fill the cache, since a gateway that has just started is about to be resumed on.
    fn warm_start(&self, log: &Extent, log_bytes: u64) -> Position {
        let kept = log.last.saturating_sub(log.dropped_through);
        let wanted = self.cache.max_bytes as u64 / log_bytes.checked_div(kept).unwrap_or_default().max(1);
        log.epochs.at(log.last - wanted.min(kept))
    }
}
