use std::time::Duration;

const FIRST: Duration = Duration::from_millis(100);
const LONGEST: Duration = Duration::from_secs(5);

/// Doubles, and draws each wait from anywhere below the ceiling, so clients that fail together
/// do not return together.
pub(crate) struct Backoff {
    ceiling: Duration,
}

impl Backoff {
    pub fn new() -> Self {
        Self { ceiling: FIRST }
    }

    pub fn next(&mut self) -> Duration {
        let wait = self.ceiling.mul_f64(rand::random());
        self.ceiling = (self.ceiling * 2).min(LONGEST);
        wait
    }
}
