//! The backoff of a rule whose count of failures is stored.
//!
//! A loop in one process uses `backon`. That is an iterator which computes in `f32`, whereas a stored
//! deadline must follow exactly from a count that any replica may have written.

use std::time::Duration;

/// `first`, doubled `doublings` times, and at most `longest`.
pub fn exponential(first: Duration, doublings: u32, longest: Duration) -> Duration {
    first.saturating_mul(2u32.saturating_pow(doublings)).min(longest)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::secs;

    #[test]
    fn a_wait_doubles_up_to_its_cap_and_stays_there() {
        let waits = [0, 1, 2, 3, u32::MAX].map(|doublings| exponential(secs(3), doublings, secs(20)));
        assert_eq!(waits, [3, 6, 12, 20, 20].map(secs));
    }
}
