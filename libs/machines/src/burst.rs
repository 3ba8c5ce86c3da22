//! Tells use of a preview's connection from its keepalives, without reading either.
//!
//! Keepalives come singly, and seldom more often than once a second. Typing, a download and a hot reload come in bursts.

use std::time::Duration;

const WINDOW: Duration = Duration::from_secs(2);
/// With the newest, so many make a burst.
const EARLIER: usize = 3;

/// The traffic in one direction.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bursts {
    earlier: [Option<Duration>; EARLIER],
}

impl Bursts {
    /// Notes that some bytes have passed. True if they are part of a burst.
    pub fn note(&mut self, now: Duration) -> bool {
        let oldest = self.earlier[0].replace(now);
        self.earlier.rotate_left(1);
        oldest.is_some_and(|oldest| now.saturating_sub(oldest) < WINDOW)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_use(every_ms: u64, at_a_time: u64) -> bool {
        let mut bursts = Bursts::default();
        (0..100)
            .flat_map(|n| (0..at_a_time).map(move |_| n * every_ms))
            .any(|ms| bursts.note(Duration::from_millis(ms)))
    }

    #[test]
    fn typing_is_use_and_keepalives_are_not() {
        assert!(is_use(200, 1) && is_use(600, 1) && is_use(60_000, 4));
        assert!(!is_use(1000, 1) && !is_use(30_000, 1) && !is_use(5000, 3));
    }
}
