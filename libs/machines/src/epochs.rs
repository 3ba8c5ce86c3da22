//! Tells a place in the log from one that had the same number before NATS lost its newest entries.
//!
//! A power cut takes what NATS had not yet synced, and NATS then gives those numbers out again. Nobody can
//! know whether a restart lost anything, so each restart begins a new **epoch**, with a marker entry. A position
//! names the epoch that its entry was written in. If the marker took the place of that entry, or of an earlier
//! one, the position lies past the end of its own epoch, and that shows the loss exactly.

use std::sync::Arc;

use holdfast_protocol::{LogEpoch, Position};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Epoch {
    pub id: LogEpoch,
    /// The sequence of its marker; 0 for a log's first epoch.
    pub first: u64,
    /// NATS lost the marker, and so the whole epoch.
    pub lost: bool,
}

/// The epochs of one log, in the order they began.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Epochs {
    log: LogEpoch,
    later: Arc<[Epoch]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Validity {
    /// The log up to this position is the one that its holder read.
    Valid,
    /// The log lost what its holder read after this place.
    Rewound(Position),
    OtherLog,
}

impl Epochs {
    /// A log's first epoch has the log's own id.
    pub fn new(log: LogEpoch, later: impl IntoIterator<Item = Epoch>) -> Self {
        Self { log, later: later.into_iter().collect() }
    }

    /// For a new log that goes on with this one's numbering, so that places in the archive keep their names.
    pub fn continued_by(&self, log: LogEpoch) -> Self {
        let first = Epoch { id: self.log, first: 0, lost: false };
        Self::new(log, [first].into_iter().chain(self.later.iter().copied()))
    }

    /// The id in the log's subjects, which no restart changes.
    pub fn log(&self) -> LogEpoch {
        self.log
    }

    /// All but the first.
    pub fn later(&self) -> &[Epoch] {
        &self.later
    }

    pub fn current(&self) -> LogEpoch {
        self.at(u64::MAX).epoch
    }

    pub fn at(&self, sequence: u64) -> Position {
        let epoch = self.later.iter().rfind(|epoch| !epoch.lost && epoch.first <= sequence);
        Position { epoch: epoch.map_or(self.log, |epoch| epoch.id), sequence }
    }

    pub fn validity(&self, position: Position) -> Validity {
        let (own, after) = match self.later.iter().rposition(|epoch| epoch.id == position.epoch) {
            Some(index) => (self.later.get(index), index + 1),
            None if position.epoch == self.log => (None, 0),
            None => return Validity::OtherLog,
        };
        let lost = own.filter(|epoch| epoch.lost);
        let successor = self.later.iter().skip(after).find(|epoch| !epoch.lost);
        match lost.into_iter().chain(successor).map(|epoch| epoch.first).min() {
            Some(end) if lost.is_some() || position.sequence >= end => {
                Validity::Rewound(self.at(end.saturating_sub(1)))
            }
            _ => Validity::Valid,
        }
    }

    pub fn contains(&self, position: Position) -> bool {
        self.validity(position) == Validity::Valid
    }

    /// Brings a stored list in line with the `markers` that are in the log; either may be an older copy.
    ///
    /// `is_gone` says that the log has had a sequence and no longer keeps it, so that a marker's absence there
    /// means nothing.
    pub fn reconcile(&self, markers: &[Position], is_gone: impl Fn(u64) -> bool) -> Self {
        let known = self.later.iter().map(|&epoch| {
            let in_log = markers.contains(&Position { epoch: epoch.id, sequence: epoch.first });
            Epoch { lost: !in_log && (epoch.lost || !is_gone(epoch.first)), ..epoch }
        });
        let is_new = |marker: &&Position| {
            marker.epoch != self.log && self.later.iter().all(|epoch| epoch.id != marker.epoch)
        };
        let new = markers.iter().filter(is_new);
        let new = new.map(|marker| Epoch { id: marker.epoch, first: marker.sequence, lost: false });
        Self::new(self.log, known.chain(new))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    const LOG: LogEpoch = LogEpoch(0);

    fn at(epoch: u64, sequence: u64) -> Position {
        Position { epoch: LogEpoch(epoch), sequence }
    }

    #[test]
    fn a_position_past_the_end_of_its_epoch_goes_back_to_that_end() {
        let epochs = Epochs::new(LOG, []).reconcile(&[at(1, 21)], |_| false);
        assert_eq!(epochs.validity(at(0, 20)), Validity::Valid);
        assert_eq!(epochs.validity(at(0, 70)), Validity::Rewound(at(0, 20)));
        assert_eq!(epochs.validity(at(1, 70)), Validity::Valid);
        assert_eq!(epochs.validity(at(2, 70)), Validity::OtherLog);
    }

    #[test]
    fn an_epoch_outlives_the_trim_of_its_marker() {
        let epochs = Epochs::new(LOG, []).reconcile(&[at(1, 21)], |_| false);
        assert_eq!(epochs.reconcile(&[], |sequence| sequence <= 30), epochs);
    }

    /// An entry is a number that is never used again, or the marker of the epoch with that id.
    type Entries = Vec<(u64, bool)>;

    proptest! {
        #![proptest_config(seeded())]

        /// Each step appends, restarts NATS with any number of entries lost, or puts back an older stored list.
        #[test]
        fn a_cursor_is_valid_just_when_the_log_up_to_it_is_unchanged(
            steps in prop::collection::vec((0..10, any::<prop::sample::Index>()), 0..60),
        ) {
            let (mut log, mut epochs) = (Entries::new(), Epochs::new(LOG, []));
            let (mut cursors, mut copies) = (Vec::<(Position, Entries)>::new(), vec![epochs.clone()]);
            let mut forgot = false;
            for ((step, pick), unique) in steps.into_iter().zip(1..) {
                match step {
                    0..=6 => log.push((unique, false)),
                    7 | 8 => {
                        log.truncate(if step == 7 { log.len() } else { pick.index(log.len() + 1) });
                        log.push((unique, true));
                    }
                    _ => (epochs, forgot) = (pick.get(&copies).clone(), true),
                }
                let markers = log.iter().zip(1..).filter(|(entry, _)| entry.1);
                let markers = Vec::from_iter(markers.map(|(entry, sequence)| at(entry.0, sequence)));
                epochs = epochs.reconcile(&markers, |_| false);
                copies.push(epochs.clone());
                cursors.push((epochs.at(log.len() as u64), log.clone()));

                for (cursor, read) in &cursors {
                    let shared = read.iter().zip(&log).take_while(|(then, now)| then == now).count();
                    match epochs.validity(*cursor) {
                        Validity::Valid => prop_assert_eq!(shared, read.len()),
                        Validity::Rewound(back) => {
                            prop_assert!(shared < read.len() && epochs.contains(back));
                            prop_assert!(forgot || back.sequence <= shared as u64, "it skips an entry");
                        }
                        Validity::OtherLog => prop_assert!(forgot && shared < read.len()),
                    }
                }
            }
        }
    }
}
