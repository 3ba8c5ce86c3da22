//! Finding the entries that are missing between the log's first and its last.

use std::{ops::RangeInclusive, sync::Arc};

use async_nats::jetstream::stream::State;

use super::Connection;
use crate::{Error, Scope};

#[derive(Clone, Default)]
pub(super) struct Holes {
    ranges: Arc<[RangeInclusive<u64>]>,
    /// What the server counts as missing and no search has found. It is not searched for again.
    unfound: u64,
}

impl Holes {
    /// The count is free and the places are not, so they are looked for only when this is false.
    pub fn account_for(&self, state: &State) -> bool {
        missing(state) == entries_after(&self.ranges, dropped_through(state)) + self.unfound
    }

    /// Those that no trim has overtaken.
    pub fn kept(&self, state: &State) -> Arc<[RangeInclusive<u64>]> {
        match self.ranges.partition_point(|hole| *hole.end() <= dropped_through(state)) {
            0 => self.ranges.clone(),
            trimmed => self.ranges.iter().skip(trimmed).cloned().collect(),
        }
    }
}

impl Connection {
    /// `state` has the server's list of deleted sequences.
    pub(super) async fn find_holes(&self, state: &State) -> Result<Holes, Error> {
        let mut deleted = state.deleted.clone().unwrap_or_default();
        deleted.sort_unstable();
        let runs = deleted.chunk_by(|one, next| next - one <= 1);
        let mut ranges = Vec::from_iter(runs.filter_map(|run| Some(*run.first()?..=*run.last()?)));

        // nats-server 2.9 counts the entries of a lost file and does not list them. Such a hole is wide, so a few
        // probes find it.
        let start = dropped_through(state);
        let unfound = |ranges: &[_]| missing(state).saturating_sub(entries_after(ranges, start));
        let mut stride = unfound(&ranges);
        while stride > 0 && unfound(&ranges) > 0 {
            for sequence in (start + 1..=state.last_sequence).step_by(stride.try_into().unwrap_or(usize::MAX))
            {
                if !ranges.iter().any(|hole| hole.contains(&sequence))
                    && let Some(hole) = self.hole_around(sequence, state).await?
                {
                    ranges.retain(|part| !hole.contains(part.start()));
                    ranges.push(hole);
                }
            }
            stride /= 2;
        }
        ranges.sort_by_key(|hole| *hole.start());
        Ok(Holes { unfound: unfound(&ranges), ranges: ranges.into() })
    }

    async fn hole_around(&self, sequence: u64, state: &State) -> Result<Option<RangeInclusive<u64>>, Error> {
        let filter = self.filter(Scope::All);
        let first_from = async |sequence: u64| {
            let found = self.next(&filter, sequence - 1).await?;
            Ok::<_, Error>(found.map_or(state.last_sequence + 1, |entry| entry.sequence))
        };
        let after = first_from(sequence).await?;
        if after <= sequence {
            return Ok(None);
        }
        let (mut present, mut absent) = (dropped_through(state), sequence);
        while absent - present > 1 {
            let middle = present.midpoint(absent);
            if first_from(middle).await? >= after { absent = middle } else { present = middle }
        }
        Ok(Some(absent..=after - 1))
    }
}

pub(super) fn dropped_through(state: &State) -> u64 {
    if state.messages == 0 { state.last_sequence } else { state.first_sequence.saturating_sub(1) }
}

pub(super) fn missing(state: &State) -> u64 {
    state.last_sequence.saturating_sub(dropped_through(state)).saturating_sub(state.messages)
}

fn entries_after(holes: &[RangeInclusive<u64>], sequence: u64) -> u64 {
    holes.iter().map(|hole| hole.end().saturating_sub(sequence.max(hole.start().saturating_sub(1)))).sum()
}
