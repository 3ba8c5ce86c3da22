//! Whether a reader can continue from its cursor with nothing missed.
//!
//! All sessions share one log, trimmed from its old end. A cursor from before the trimmed point has
//! missed something only if its own session had an event there, and [`Trimmed`] is the record of that.

use holdfast_protocol::{LogEpoch, Position, frame::ResetReason};

/// The stretch of the log that is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub epoch: LogEpoch,
    /// Everything up to and including this sequence is gone.
    pub dropped_through: u64,
    pub last: u64,
}

impl Extent {
    pub fn start(self) -> Position {
        Position { epoch: self.epoch, sequence: self.dropped_through }
    }

    pub fn end(self) -> Position {
        Position { epoch: self.epoch, sequence: self.last }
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
    /// Ask [`judge_trimmed`].
    BeforeTheTrim,
}

pub fn judge(cursor: Position, log: Extent) -> Verdict {
    if cursor.epoch != log.epoch {
        Verdict::Gap(Gap { reason: ResetReason::LogReplaced, continue_from: log.start() })
    } else if cursor.sequence > log.last {
        Verdict::Gap(Gap { reason: ResetReason::LogRewound, continue_from: log.end() })
    } else if cursor.sequence < log.dropped_through {
        Verdict::BeforeTheTrim
    } else {
        Verdict::Whole
    }
}

pub fn judge_trimmed(cursor: Position, log: Extent, trimmed: Trimmed) -> Option<Gap> {
    let unaccounted = log.dropped_through > trimmed.through;
    let missed = cursor.sequence < trimmed.readers_last.max(trimmed.unseen_through);
    (unaccounted || missed).then_some(Gap { reason: ResetReason::Expired, continue_from: log.start() })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    const EPOCH: LogEpoch = LogEpoch(7);

    fn gap(sequence: u64, log: Extent, trimmed: Trimmed) -> Option<Gap> {
        let cursor = Position { epoch: EPOCH, sequence };
        match judge(cursor, log) {
            Verdict::Whole => None,
            Verdict::Gap(gap) => Some(gap),
            Verdict::BeforeTheTrim => judge_trimmed(cursor, log, trimmed),
        }
    }

    #[test]
    fn a_wiped_or_shortened_log_is_named() {
        let log = Extent { epoch: EPOCH, dropped_through: 2, last: 9 };
        let wiped = Extent { epoch: LogEpoch(8), ..log };
        let replaced = Gap { reason: ResetReason::LogReplaced, continue_from: wiped.start() };
        let rewound = Gap { reason: ResetReason::LogRewound, continue_from: log.end() };
        assert_eq!(gap(5, wiped, Trimmed::default()), Some(replaced));
        assert_eq!(gap(10, log, Trimmed::default()), Some(rewound));
    }

    proptest! {
        #![proptest_config(seeded())]

        /// Each step appends the reader's event, appends another session's, trims one, or drops one unseen.
        #[test]
        fn a_gap_is_never_silent_and_is_exact_when_the_trimmer_saw_all(
            steps in prop::collection::vec(0..20, 0..40), cursor: prop::sample::Index,
        ) {
            let mut log = Extent { epoch: EPOCH, dropped_through: 0, last: 0 };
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
            let reset = gap(cursor, log, trimmed).is_some();

            prop_assert!(reset || !missed);
            prop_assert!(reset == missed || !saw_all);
        }
    }
}
