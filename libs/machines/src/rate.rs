//! A rate limit whose whole state is one moment (the generic cell rate algorithm).

use std::{num::NonZeroU32, time::Duration};

/// A large request or frame counts as one more for each this many bytes.
const BYTES_PER_UNIT: usize = 16 << 10;

pub fn cost_of(bytes: usize) -> u32 {
    u32::try_from(bytes / BYTES_PER_UNIT).unwrap_or(u32::MAX / 2)
}

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    pub per_second: NonZeroU32,
    pub burst: NonZeroU32,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Allowance {
    /// When all that was admitted so far will have been paid off.
    paid_until: Duration,
}

impl Allowance {
    /// Admits `cost` units, or says how long to wait. A refusal costs nothing.
    pub fn spend(&mut self, cost: u32, policy: Policy, now: Duration) -> Result<(), Duration> {
        let unit = Duration::from_secs(1) / policy.per_second.get();
        let paid_until = self.paid_until.max(now) + unit * cost.min(policy.burst.get());
        let limit = now + unit * policy.burst.get();
        if paid_until > limit {
            return Err(paid_until - limit);
        }
        self.paid_until = paid_until;
        Ok(())
    }

    /// For what is done already. Returns how long it is until more would be admitted.
    pub fn owe(&mut self, cost: u32, policy: Policy, now: Duration) -> Duration {
        let unit = Duration::from_secs(1) / policy.per_second.get();
        self.paid_until = self.paid_until.max(now) + unit * cost;
        self.paid_until.saturating_sub(now + unit * policy.burst.get())
    }

    /// Whether forgetting this allowance would change nothing.
    pub fn is_full(&self, now: Duration) -> bool {
        self.paid_until <= now
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{secs, seeded};

    const POLICY: Policy =
        Policy { per_second: NonZeroU32::new(10).unwrap(), burst: NonZeroU32::new(20).unwrap() };

    #[test]
    fn a_burst_passes_and_the_stated_wait_is_enough() {
        let mut allowance = Allowance::default();
        assert_eq!(allowance.spend(20, POLICY, secs(5)), Ok(()));
        let wait = allowance.spend(1, POLICY, secs(5)).unwrap_err();
        assert_eq!(wait, Duration::from_millis(100));
        assert_eq!(allowance.spend(1, POLICY, secs(5) + wait), Ok(()));
    }

    #[test]
    fn a_debt_is_paid_off_before_more_is_admitted() {
        let mut allowance = Allowance::default();
        assert_eq!(allowance.owe(50, POLICY, secs(5)), secs(3));
        assert!(allowance.spend(1, POLICY, secs(8)).is_err() && allowance.spend(1, POLICY, secs(9)).is_ok());
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn never_admits_more_than_burst_plus_rate(tries in prop::collection::vec((0..200u64, 1..8u32), 0..200)) {
            let (mut allowance, mut millis, mut admitted) = (Allowance::default(), 0, 0);
            for (wait, cost) in tries {
                millis += wait;
                if allowance.spend(cost, POLICY, Duration::from_millis(millis)).is_ok() {
                    admitted += u64::from(cost);
                }
                prop_assert!(admitted <= 20 + millis / 100);
            }
        }
    }
}
