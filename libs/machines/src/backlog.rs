//! Who may write to a partition whose archiving has fallen behind.
//!
//! Nothing is evicted to make room. A writer may have as much in the backlog as there is room left, so the one who
//! has written most is the first to wait, and n writers together leave the others a share of 1 in n + 1.

use std::collections::HashMap;

pub fn is_behind(log_bytes: u64, max_bytes: u64) -> bool {
    log_bytes > max_bytes / 4
}

/// State changes come after all writers, and then wait in the outbox. The rest is for the log's own markers.
pub fn has_room_for_changes(log_bytes: u64, max_bytes: u64) -> bool {
    log_bytes < max_bytes / 20 * 19
}

/// As one process sees it.
#[derive(Debug, Default)]
pub struct Backlog {
    max_bytes: u64,
    seen_bytes: u64,
    /// What this process has let in since it last saw the size.
    unseen_bytes: u64,
    dropped_through: u64,
    last: u64,
    by_writer: HashMap<u64, u64>,
}

impl Backlog {
    pub fn observe(&mut self, (bytes, max_bytes): (u64, u64), dropped_through: u64, last: u64) {
        if !is_behind(bytes, max_bytes) {
            self.by_writer = HashMap::new();
        } else if dropped_through > self.dropped_through {
            // Whose entries have gone is not known here, so each writer loses the same part.
            let kept = self.last.saturating_sub(dropped_through) as f64
                / self.last.saturating_sub(self.dropped_through).max(1) as f64;
            self.by_writer.retain(|_, own| {
                *own = (*own as f64 * kept) as u64;
                *own > 0
            });
        }
        (self.max_bytes, self.seen_bytes, self.unseen_bytes) = (max_bytes, bytes, 0);
        (self.dropped_through, self.last) = (dropped_through, last);
    }

    /// Other processes write too, so the size should be seen again before more is let in.
    pub fn is_stale(&self) -> bool {
        self.unseen_bytes > self.max_bytes / 32
    }

    pub fn admit(&mut self, writer: u64, bytes: u64) -> bool {
        let used = self.seen_bytes + self.unseen_bytes;
        if is_behind(used, self.max_bytes) {
            let own = self.by_writer.get(&writer).copied().unwrap_or_default() + bytes;
            if own > (self.max_bytes / 10 * 9).saturating_sub(used) {
                return false;
            }
            self.by_writer.insert(writer, own);
        }
        self.unseen_bytes += bytes;
        true
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;
    use crate::testing::seeded;

    const MAX: u64 = 100_000;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn floods_wait_and_leave_room_for_a_light_writer_until_the_archive_has_caught_up(
            writes in vec((0..4u64, 500..3000u64), 400),
        ) {
            let (mut backlog, mut used, mut refused) = (Backlog::default(), 0, 0);
            backlog.observe((0, MAX), 0, 0);
            for (writer, bytes) in writes {
                if backlog.is_stale() {
                    backlog.observe((used, MAX), 0, used);
                }
                if backlog.admit(writer, bytes) { used += bytes } else { refused += 1 }
            }
            prop_assert!(refused > 0 && used <= MAX / 10 * 9);
            prop_assert!(!backlog.admit(0, 3000) && backlog.admit(99, 1000));

            backlog.observe((used / 2, MAX), used / 2, used);
            prop_assert!(backlog.admit(0, 3000));
        }
    }
}
