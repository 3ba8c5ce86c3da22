//! When a partition's oldest entries move to the archive, and how many go together.

use std::time::Duration;

use holdfast_protocol::Timestamp;

use crate::backlog;

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// How long an entry stays in JetStream, while there is room.
    pub recent: Duration,
    pub retention: Option<Duration>,
    pub max_bytes: u64,
}

/// Entries that move in one transaction. They are taken in the log's order.
#[derive(Clone, Copy, Debug)]
pub struct Batch {
    policy: Policy,
    now: Timestamp,
    log_bytes: u64,
    first_stored_at: Option<Timestamp>,
}

impl Policy {
    /// Entries wait until there are many, since they compress better together.
    pub fn is_due(self, oldest_stored_at: Timestamp, log_bytes: u64, now: Timestamp) -> bool {
        backlog::is_behind(log_bytes, self.max_bytes)
            || self.has_expired(oldest_stored_at, now)
            || oldest_stored_at + self.recent + self.recent.min(self.longest_span().unwrap_or(Duration::MAX))
                <= now
    }

    pub fn batch(self, log_bytes: u64, now: Timestamp) -> Batch {
        Batch { policy: self, now, log_bytes, first_stored_at: None }
    }

    fn has_expired(self, stored_at: Timestamp, now: Timestamp) -> bool {
        self.retention.is_some_and(|retention| stored_at + retention <= now)
    }

    /// A batch's events expire together, so this is how far they may outlive `retention`.
    fn longest_span(self) -> Option<Duration> {
        self.retention.map(|retention| retention / 20)
    }
}

impl Batch {
    /// Whether the next entry goes too. After one that does not, none may.
    pub fn takes(&mut self, stored_at: Timestamp, bytes: u64) -> bool {
        let (Self { policy, now, log_bytes, .. }, first) =
            (*self, *self.first_stored_at.get_or_insert(stored_at));
        self.log_bytes = log_bytes.saturating_sub(bytes);
        if self.has_expired() {
            return policy.has_expired(stored_at, now);
        }
        (backlog::is_behind(2 * log_bytes, policy.max_bytes) || stored_at + policy.recent <= now)
            && policy.longest_span().is_none_or(|span| stored_at <= first + span)
    }

    /// Its events are past retention already, so they are dropped and not kept.
    pub fn has_expired(&self) -> bool {
        self.first_stored_at.is_some_and(|first| self.policy.has_expired(first, self.now))
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, option, prelude::*};

    use super::*;
    use crate::testing::{at, secs, seeded};

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn what_is_due_moves_and_only_what_has_expired_is_dropped(
            mut ages in vec(0..300u64, 1..40), retention in option::of(1..400u64), max_bytes in 10..2000u64,
        ) {
            ages.sort_by_key(|age| std::cmp::Reverse(*age));
            let policy = Policy { recent: secs(60), retention: retention.map(secs), max_bytes };
            let mut left = &ages[..];
            while let [oldest, ..] = left && policy.is_due(at(300 - oldest), 10 * left.len() as u64, at(300)) {
                let mut batch = policy.batch(10 * left.len() as u64, at(300));
                let taken = left.iter().take_while(|age| batch.takes(at(300 - **age), 10)).count();
                prop_assert!(taken > 0);
                let newest = left[taken - 1];
                prop_assert_eq!(batch.has_expired(), retention.is_some_and(|limit| newest >= limit));
                prop_assert!(batch.has_expired() || retention.is_none_or(|limit| oldest - newest <= limit / 20));
                left = &left[taken..];
            }
            prop_assert!(left.iter().all(|age| *age < retention.unwrap_or(120).min(120)));
            prop_assert!(10 * left.len() as u64 <= max_bytes / 4);
            let is_small = 10 * ages.len() as u64 <= max_bytes / 8;
            let young = ages.iter().filter(|age| **age < retention.unwrap_or(60).min(60)).count();
            prop_assert!(!is_small || left.len() >= young);
        }
    }
}
