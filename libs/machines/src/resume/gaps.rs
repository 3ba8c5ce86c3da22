//! Whether a reader can continue from its cursor with nothing missed.
//!
//! Many sessions share a stream, which is trimmed from its old end. What lies before that point is in the archive,
//! unless release 0.1.0 dropped it. Then a cursor has missed something only if its own session had an event there,
//! and [`Trimmed`] is the record of that.

use std::{ops::RangeInclusive, sync::Arc};

use holdfast_protocol::{Position, frame::ResetReason};

use crate::epochs::{Epochs, Validity};

/// The stretch of a partition that JetStream has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extent {
    pub epochs: Epochs,
    /// Everything up to and including this sequence is gone.
    pub dropped_through: u64,
    pub last: u64,
    /// Entries inside the stretch that NATS has lost, as to a damaged file, in order. Nobody knows whose they were.
    pub holes: Arc<[RangeInclusive<u64>]>,
}

impl Extent {
    /// Before all events, archived or not.
    pub fn oldest(&self) -> Position {
        self.epochs.at(0)
    }

    pub fn start(&self) -> Position {
        self.epochs.at(self.dropped_through)
    }

    pub fn end(&self) -> Position {
        self.epochs.at(self.last)
    }

    /// The end of the missing entries that follow `sequence`, or `sequence` itself if the next one is not missing.
    pub fn skip_missing(&self, sequence: u64) -> u64 {
        let sequence = sequence.max(self.dropped_through);
        self.holes_between(sequence, sequence.saturating_add(1)).first().map_or(sequence, |hole| *hole.end())
    }

    /// The holes that reach into the entries after `after` and up to `through`.
    fn holes_between(&self, after: u64, through: u64) -> &[RangeInclusive<u64>] {
        let from = self.holes.partition_point(|hole| *hole.end() <= after);
        let to = self.holes.partition_point(|hole| *hole.start() <= through);
        self.holes.get(from..to).filter(|_| after < through).unwrap_or_default()
    }
}

/// What the trimmer wrote down before it dropped events. Read it after the [`Extent`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Trimmed {
    /// The trimmer has accounted for the log up to here.
    pub through: u64,
    /// Up to here, some events were dropped by JetStream's own size limit before the trimmer saw them.
    pub unseen_through: u64,
    /// The newest dropped event that this reader would have been sent.
    pub readers_last: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gap {
    pub reason: ResetReason,
    pub continue_from: Position,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Verdict {
    Whole,
    Gap(Gap),
    /// Read the archive, and past its end ask [`judge_trimmed`].
    BeforeTheTrim,
}

pub fn judge(cursor: Position, log: &Extent) -> Verdict {
    let gap = |reason, continue_from| Verdict::Gap(Gap { reason, continue_from });
    match log.epochs.validity(cursor) {
        Validity::OtherLog => gap(ResetReason::LogReplaced, log.oldest()),
        Validity::Rewound(last_shared) => gap(ResetReason::LogRewound, last_shared),
        Validity::Valid if cursor.sequence > log.last => gap(ResetReason::LogRewound, log.end()),
        Validity::Valid if cursor.sequence < log.dropped_through => Verdict::BeforeTheTrim,
        Validity::Valid => Verdict::Whole,
    }
}

/// How many of the events that a read `found` after `cursor` come before any hole, or the gap if a hole comes first.
///
/// The read covered the log up to `reached`. `None` if there is no hole in that stretch.
pub fn judge_holes(
    cursor: Position,
    found: &[u64],
    reached: u64,
    log: &Extent,
) -> Option<Result<usize, Gap>> {
    let first_hole = log.holes_between(cursor.sequence, reached).first()?;
    if let before @ 1.. = found.partition_point(|sequence| sequence < first_hole.start()) {
        return Some(Ok(before));
    }
    // One reset stands for all the holes before the reader's next event.
    let next = found.first().copied().unwrap_or(reached);
    let last_hole = log.holes_between(cursor.sequence, next).last().unwrap_or(first_hole);
    Some(Err(Gap { reason: ResetReason::LogRewound, continue_from: log.epochs.at(*last_hole.end()) }))
}

pub fn judge_trimmed(cursor: Position, log: &Extent, trimmed: Trimmed) -> Option<Gap> {
    let unaccounted = log.dropped_through > trimmed.through;
    let missed = cursor.sequence < trimmed.readers_last.max(trimmed.unseen_through);
    (unaccounted || missed).then_some(Gap { reason: ResetReason::Expired, continue_from: log.start() })
}

#[cfg(test)]
mod tests {
    use holdfast_protocol::LogEpoch;
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    const EPOCH: LogEpoch = LogEpoch(7);

    fn extent(id: LogEpoch, dropped_through: u64, last: u64) -> Extent {
        Extent { epochs: Epochs::new(id, []), dropped_through, last, holes: Arc::default() }
    }

    fn gap(sequence: u64, log: &Extent, trimmed: Trimmed) -> Option<Gap> {
        let cursor = Position { epoch: EPOCH, sequence };
        match judge(cursor, log) {
            Verdict::Whole => None,
            Verdict::Gap(gap) => Some(gap),
            Verdict::BeforeTheTrim => judge_trimmed(cursor, log, trimmed),
        }
    }

    #[test]
    fn a_wiped_or_shortened_log_is_named() {
        let (log, wiped) = (extent(EPOCH, 2, 9), extent(LogEpoch(8), 2, 9));
        let replaced = Gap { reason: ResetReason::LogReplaced, continue_from: wiped.oldest() };
        let rewound = Gap { reason: ResetReason::LogRewound, continue_from: log.end() };
        assert_eq!(gap(5, &wiped, Trimmed::default()), Some(replaced));
        assert_eq!(gap(10, &log, Trimmed::default()), Some(rewound));
    }

    proptest! {
        #![proptest_config(seeded())]

        /// Each entry is the reader's (0), another session's (1), or lost (2).
        #[test]
        fn a_reader_gets_every_kept_event_and_one_reset_wherever_entries_are_lost_between_two(
            entries in prop::collection::vec(0..3, 0..30), page in 1..5usize,
        ) {
            let numbered = |kind| entries.iter().zip(1u64..).filter(move |it| *it.0 == kind).map(|it| it.1);
            let holes = numbered(2).map(|sequence| sequence..=sequence).collect();
            let log = Extent { holes, ..extent(EPOCH, 0, entries.len() as u64) };

            let (mut cursor, mut got) = (log.start(), Vec::new());
            while cursor.sequence < log.last {
                let mut found = Vec::from_iter(numbered(0).filter(|it| *it > cursor.sequence).take(page));
                let mut reached = found.last().copied().unwrap_or(log.last);
                match judge_holes(cursor, &found, reached, &log) {
                    Some(Err(gap)) => {
                        got.push(None);
                        (found, reached) = (Vec::new(), gap.continue_from.sequence);
                    }
                    Some(Ok(count)) => {
                        found.truncate(count);
                        reached = found[count - 1];
                    }
                    None => {}
                }
                got.extend(found.into_iter().map(Some));
                cursor.sequence = reached;
            }

            let owed = entries.iter().zip(1u64..).filter(|it| *it.0 != 1);
            let mut owed = Vec::from_iter(owed.map(|(kind, sequence)| (*kind == 0).then_some(sequence)));
            owed.dedup();
            prop_assert_eq!(got, owed);
        }

        /// Each step appends the reader's event, appends another session's, trims one, or drops one unseen.
        #[test]
        fn a_gap_is_never_silent_and_is_exact_when_the_trimmer_saw_all(
            steps in prop::collection::vec(0..20, 0..40), cursor: prop::sample::Index,
        ) {
            let mut log = extent(EPOCH, 0, 0);
            let (mut own, mut trimmed, mut saw_all) = (Vec::new(), Trimmed::default(), true);
            for step in steps {
                if step < 12 {
                    log.last += 1;
                    own.extend((step < 3).then_some(log.last));
                } else if log.dropped_through < log.last {
                    if step == 19 {
                        saw_all = false;
                    } else {
                        if log.dropped_through > trimmed.through {
                            trimmed.unseen_through = log.dropped_through;
                        }
                        trimmed.through = log.dropped_through + 1;
                        if own.contains(&trimmed.through) {
                            trimmed.readers_last = trimmed.through;
                        }
                    }
                    log.dropped_through += 1;
                }
            }
            let cursor = cursor.index(log.last as usize + 1) as u64;
            let missed = own.iter().any(|&event| cursor < event && event <= log.dropped_through);
            let reset = gap(cursor, &log, trimmed).is_some();

            prop_assert!(reset || !missed);
            prop_assert!(reset == missed || !saw_all);
        }
    }
}
