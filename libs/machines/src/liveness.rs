//! Whether the client at the other end of a WebSocket is still there.

use std::{collections::VecDeque, time::Duration};

const LATENCIES_KEPT: usize = 10;

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    pub max_missed_pings: u32,
    pub dead_after: Duration,
}

/// What to do at a tick of the ping interval.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Step {
    Ping,
    /// Ping too. This is the link's last chance, and it is said once for each silence.
    Warn,
    Close,
}

/// Time is counted from the opening of the link.
#[derive(Clone, Debug, Default)]
pub struct Liveness {
    heard_at: Duration,
    missed: u32,
    warned: bool,
    latencies_us: VecDeque<u32>,
}

impl Liveness {
    /// Any frame shows life, since some proxies swallow pongs.
    pub fn heard(&mut self, now: Duration) {
        self.heard_at = now;
        self.missed = 0;
        self.warned = false;
    }

    /// A pong came back that carries the time of its ping. The client could have altered that.
    pub fn measured(&mut self, ping_sent: Duration, now: Duration) {
        let Some(Ok(latency)) = now.checked_sub(ping_sent).map(|trip| trip.as_micros().try_into()) else {
            return;
        };
        if self.latencies_us.len() == LATENCIES_KEPT {
            self.latencies_us.pop_front();
        }
        self.latencies_us.push_back(latency);
    }

    pub fn tick(&mut self, policy: Policy, now: Duration) -> Step {
        // Both tests must fail: a gateway that was itself frozen sees a long silence but asked nothing.
        if self.missed >= policy.max_missed_pings && self.silent_for(now) >= policy.dead_after {
            return Step::Close;
        }
        self.missed = self.missed.saturating_add(1);
        if self.missed >= policy.max_missed_pings && !self.warned {
            self.warned = true;
            return Step::Warn;
        }
        Step::Ping
    }

    pub fn silent_for(&self, now: Duration) -> Duration {
        now.saturating_sub(self.heard_at)
    }

    pub fn missed(&self) -> u32 {
        self.missed
    }

    pub fn is_warned(&self) -> bool {
        self.warned
    }

    /// Oldest first.
    pub fn latencies_ms(&self) -> Vec<f64> {
        self.latencies_us.iter().map(|&micros| f64::from(micros) / 1000.0).collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::{Step::*, *};
    use crate::testing::{secs, seeded};

    const POLICY: Policy = Policy { max_missed_pings: 3, dead_after: secs(45) };

    #[test]
    fn a_silent_link_is_pinged_warned_and_closed() {
        let mut liveness = Liveness::default();
        assert_eq!([15, 30, 45, 60].map(|now| liveness.tick(POLICY, secs(now))), [Ping, Ping, Warn, Close]);
    }

    #[test]
    fn a_frame_during_the_warning_starts_the_count_again() {
        let mut liveness = Liveness::default();
        assert_eq!([15, 30, 45].map(|now| liveness.tick(POLICY, secs(now))), [Ping, Ping, Warn]);
        liveness.heard(secs(59));
        assert_eq!([60, 75, 90, 105].map(|now| liveness.tick(POLICY, secs(now))), [Ping, Ping, Warn, Close]);
    }

    #[test]
    fn a_gateway_that_was_frozen_asks_before_it_judges() {
        assert_eq!(Liveness::default().tick(POLICY, secs(3600)), Ping);
    }

    #[test]
    fn the_last_ten_latencies_are_kept_and_pongs_from_the_future_are_not() {
        let mut liveness = Liveness::default();
        for millis in 1..=12 {
            liveness.measured(secs(1), secs(1) + Duration::from_millis(millis));
        }
        liveness.measured(secs(9), secs(2));
        assert_eq!(liveness.latencies_ms(), (3..=12).map(f64::from).collect::<Vec<_>>());
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn closes_exactly_when_both_limits_are_passed(steps: Vec<(bool, u8)>) {
            let (mut liveness, mut now, mut heard_at, mut pings) = (Liveness::default(), 0, 0, 0);
            for (frame, wait) in steps {
                now += u64::from(wait % 30);
                if frame && wait % 3 == 0 {
                    liveness.heard(secs(now));
                    (heard_at, pings) = (now, 0);
                }
                let closed = liveness.tick(POLICY, secs(now)) == Close;
                prop_assert_eq!(closed, pings >= 3 && now - heard_at >= 45);
                pings += 1;
            }
        }
    }
}
