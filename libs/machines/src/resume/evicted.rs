//! Where each session's newest evicted event was.
//!
//! A quiet session's cursor is older than the cache, yet it has missed nothing there. Without this, every idle
//! link of a dead gateway would have NATS search the log to find that out.

use std::{collections::HashMap, mem};

use holdfast_protocol::SessionId;

/// Two generations, so that the older can be forgotten at a stroke.
pub struct Evicted {
    generation_size: usize,
    newer: HashMap<SessionId, u64>,
    older: HashMap<SessionId, u64>,
    /// The last sequence that `older` was told of.
    older_through: u64,
    /// Nothing is known of the events up to this sequence.
    forgotten_through: u64,
}

impl Evicted {
    pub fn after(sequence: u64, generation_size: usize) -> Self {
        let (newer, older) = Default::default();
        Self { generation_size, newer, older, older_through: sequence, forgotten_through: sequence }
    }

    /// In the log's order.
    pub fn note(&mut self, session: SessionId, sequence: u64) {
        self.newer.insert(session, sequence);
        if self.newer.len() >= self.generation_size {
            self.older = mem::take(&mut self.newer);
            self.forgotten_through = mem::replace(&mut self.older_through, sequence);
        }
    }

    /// No event of the session after this sequence has been evicted.
    pub fn through(&self, session: SessionId) -> u64 {
        self.newer
            .get(&session)
            .or_else(|| self.older.get(&session))
            .copied()
            .unwrap_or(self.forgotten_through)
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn it_never_hides_an_eviction_and_is_exact_while_there_is_room(
            size in 0..12usize, sessions in vec(0..8u128, 0..60),
        ) {
            let (mut evicted, mut truth) = (Evicted::after(100, size), [100; 8]);
            for (session, sequence) in sessions.into_iter().zip(101..) {
                evicted.note(SessionId::from_u128(session), sequence);
                truth[session as usize] = sequence;
                for (session, newest) in (0..).zip(truth) {
                    let through = evicted.through(SessionId::from_u128(session));
                    prop_assert!((newest..=sequence).contains(&through));
                    prop_assert!(size <= truth.len() || through == newest);
                }
                prop_assert!(evicted.newer.len() + evicted.older.len() <= 2 * size.max(1));
            }
        }
    }
}
