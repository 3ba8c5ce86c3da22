//! Whose turn it is, by weight: start-time fair queueing.
//!
//! Each party has a start on a made-up clock. The earliest goes next, and its start then moves on by less the more it
//! weighs. A newcomer starts at the clock, so having been away earns nothing and costs nothing.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// How far the start of a party of weight 1 moves with each turn.
const ROUND: u64 = 720_720;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Turns {
    clock: u64,
    /// It moves with every turn, or a stream of newcomers would keep everyone else waiting.
    next_clock: u64,
    starts: BTreeMap<u64, u64>,
}

impl Turns {
    /// `waiting` has a party and its weight for each thing that waits, in order of arrival, which settles ties.
    pub fn take(&mut self, waiting: impl Iterator<Item = (u64, u32)> + Clone) -> Option<u64> {
        let weights =
            BTreeMap::from_iter(waiting.clone().map(|(party, weight)| (party, u64::from(weight.max(1)))));
        let start_of = |party: &u64| self.starts.get(party).copied().unwrap_or(self.clock);
        let chosen = waiting.map(|(party, _)| party).min_by_key(start_of)?;
        let start = start_of(&chosen);

        self.starts.retain(|party, start| *start > self.clock || weights.contains_key(party));
        for &party in weights.keys() {
            self.starts.entry(party).or_insert(self.clock);
        }
        self.starts.insert(chosen, start + ROUND / weights.get(&chosen)?);
        self.clock = self.next_clock.max(start);
        self.next_clock = self.clock + ROUND / weights.values().sum::<u64>();
        Some(chosen)
    }
}
