use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

const LONGEST: Duration = Duration::from_secs(5);
const CEILINGS: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(100))
    .with_max_delay(LONGEST)
    .without_max_times();

/// Draws each wait from anywhere below a ceiling that doubles, so clients that fail together do not return
/// together. `backon`'s own jitter only adds to a wait, which would slow the first reconnect.
pub(crate) struct Backoff(ExponentialBackoff);

impl Backoff {
    pub fn new() -> Self {
        Self(CEILINGS.build())
    }

    pub fn next(&mut self) -> Duration {
        self.0.next().unwrap_or(LONGEST).mul_f64(rand::random())
    }
}
