//! The life of a session, and the grace that one gets when its user is gone.

use std::time::Duration;

use holdfast_protocol::{Change, EndReason, Timestamp};

use crate::holds::{self, HoldsReading};

/// How soon to look again when the evidence is not in yet.
const RECHECK: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    pub end_when_gone: bool,
    pub grace: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Active,
    Grace { until: Timestamp },
    Ended { at: Timestamp, reason: EndReason },
    Deleted { at: Timestamp },
}

#[derive(Clone, Debug)]
pub enum Input {
    /// Whether any link is open on record. It is the whole picture rather than one link's news, so the
    /// late close of a replaced link changes nothing.
    Links {
        any_open: bool,
    },
    GraceDue(HoldsReading),
    Delete,
}

impl State {
    /// A user who never comes is as gone as one who left.
    pub fn new(policy: Policy, now: Timestamp) -> Self {
        if policy.end_when_gone { Self::Grace { until: now + policy.grace } } else { Self::Active }
    }

    pub fn is_over(self) -> bool {
        matches!(self, Self::Ended { .. } | Self::Deleted { .. })
    }

    pub fn handle(self, input: Input, policy: Policy, now: Timestamp) -> (Self, Option<Change>) {
        match (self, input) {
            (Self::Active, Input::Links { any_open: false }) if policy.end_when_gone => {
                let until = now + policy.grace;
                (Self::Grace { until }, Some(Change::SessionGrace { until }))
            }
            (Self::Grace { .. }, Input::Links { any_open: true }) => {
                (Self::Active, Some(Change::SessionActive {}))
            }
            (Self::Grace { until }, Input::GraceDue(holds_reading)) if until <= now => {
                match grace_extension(&holds_reading, policy) {
                    Some(more) => (Self::Grace { until: now + more }, None),
                    None => {
                        let reason = EndReason::GraceExpired;
                        (Self::Ended { at: now, reason }, Some(Change::SessionEnded { reason }))
                    }
                }
            }
            (Self::Active | Self::Grace { .. }, Input::Delete) => {
                (Self::Deleted { at: now }, Some(Change::SessionEnded { reason: EndReason::Deleted }))
            }
            (Self::Ended { at, .. }, Input::Delete) => (Self::Deleted { at }, None),
            _ => (self, None),
        }
    }
}

/// Link reports can lag, by minutes if heartbeat was down, so the holds have the last word.
fn grace_extension(holds_reading: &HoldsReading, policy: Policy) -> Option<Duration> {
    match holds_reading {
        HoldsReading::Unsure => Some(RECHECK),
        HoldsReading::Seen { holds, .. } if holds.contains(holds::LINK) => Some(RECHECK),
        HoldsReading::Seen { quiet_for, .. } => {
            policy.grace.checked_sub(*quiet_for).filter(|left| !left.is_zero())
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{at, secs, seeded};

    const POLICY: Policy = Policy { end_when_gone: true, grace: secs(60) };
    const GONE: Input = Input::Links { any_open: false };
    const PRESENT: Input = Input::Links { any_open: true };

    fn due(holds_reading: HoldsReading, now: u64) -> State {
        State::Grace { until: at(60) }.handle(Input::GraceDue(holds_reading), POLICY, at(now)).0
    }

    #[test]
    fn grace_starts_once_and_a_returning_user_ends_it() {
        let (grace, change) = State::Active.handle(GONE, POLICY, at(0));
        assert_eq!(change, Some(Change::SessionGrace { until: at(60) }));
        assert_eq!(grace.handle(GONE, POLICY, at(30)), (grace, None));
        assert_eq!(grace.handle(PRESENT, POLICY, at(59)), (State::Active, Some(Change::SessionActive {})));
    }

    #[test]
    fn an_ordinary_session_outlives_its_links() {
        let policy = Policy { end_when_gone: false, ..POLICY };
        assert_eq!(State::new(policy, at(0)).handle(GONE, policy, at(1)), (State::Active, None));
    }

    #[test]
    fn grace_ends_only_on_a_full_period_of_known_absence() {
        assert!(due(HoldsReading::quiet(secs(60)), 60).is_over());
        assert_eq!(due(HoldsReading::quiet(secs(60)), 59), State::Grace { until: at(60) });
        assert_eq!(due(HoldsReading::quiet(secs(20)), 60), State::Grace { until: at(100) });
        assert_eq!(due(HoldsReading::held(holds::LINK), 60), State::Grace { until: at(61) });
        assert_eq!(due(HoldsReading::Unsure, 60), State::Grace { until: at(61) });
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_session_ends_once_and_says_nothing_afterwards(steps in prop::collection::vec((0..10, 0..90u64), 0..30)) {
            let (mut state, mut now, mut endings) = (State::new(POLICY, at(0)), 0, 0);
            for (which, wait) in steps {
                now += wait;
                let input = match which {
                    0 => Input::Delete,
                    1..=3 => GONE,
                    4..=6 => PRESENT,
                    _ => Input::GraceDue(HoldsReading::quiet(secs(wait))),
                };
                let (next, change) = state.handle(input, POLICY, at(now));
                prop_assert!(!state.is_over() || change.is_none());
                endings += usize::from(matches!(change, Some(Change::SessionEnded { .. })));
                prop_assert_eq!(endings, usize::from(next.is_over()));
                state = next;
            }
        }
    }
}
