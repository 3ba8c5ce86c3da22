//! How much of the log's old end to drop.

use std::time::Duration;

use holdfast_protocol::Timestamp;

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    pub max_age: Duration,
    pub max_bytes: u64,
}

impl Policy {
    /// JetStream's own limit is `max_bytes`, and it drops events without a record of whose they were.
    /// Trimming to four fifths of it leaves room for what arrives between two passes.
    fn target_bytes(self) -> u64 {
        self.max_bytes / 5 * 4
    }

    /// How many of the `oldest` events (when stored, and how large) must go from a log of `log_bytes`.
    pub fn excess(
        self,
        oldest: impl IntoIterator<Item = (Timestamp, u64)>,
        mut log_bytes: u64,
        now: Timestamp,
    ) -> usize {
        let must_go = |&(stored_at, bytes): &(Timestamp, u64)| {
            let too_much = log_bytes > self.target_bytes();
            log_bytes = log_bytes.saturating_sub(bytes);
            too_much || stored_at + self.max_age <= now
        };
        oldest.into_iter().take_while(must_go).count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{at, secs};

    #[test]
    fn events_go_by_age_or_by_size_whichever_takes_more() {
        let policy = Policy { max_age: secs(100), max_bytes: 1000 };
        let events = [0, 10, 20, 30].map(|stored| (at(stored), 100));
        assert_eq!(policy.excess(events, 800, at(99)), 0);
        assert_eq!(policy.excess(events, 800, at(110)), 2);
        assert_eq!(policy.excess(events, 801, at(99)), 1);
        assert_eq!(policy.excess(events, 1100, at(100)), 3);
    }
}
