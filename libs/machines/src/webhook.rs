//! What follows an attempt to deliver a webhook.

use std::time::Duration;

/// After any failure, so that an endpoint that is down gets a few attempts a second and not its whole backlog.
const LEAST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_hours(1);

#[derive(Clone, Copy, Debug)]
pub struct Answer {
    pub status: u16,
    pub retry_after: Option<Duration>,
}

#[derive(Clone, Copy, Debug)]
pub struct Tried {
    /// Before this attempt.
    pub failures: usize,
    /// Since it was queued.
    pub age: Duration,
    /// Any number. It spreads out the retries of deliveries that failed together.
    pub jitter: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    Delivered,
    RetryAfter(Duration),
    GiveUp,
    /// It stays pending, and its webhook is disabled.
    Gone,
}

/// `waits` are those before each retry. A delivery that has stood behind others for as long as all of them
/// together gets one attempt, or each of a dead endpoint's would take a day in turn.
pub fn next(answer: Option<Answer>, tried: Tried, waits: &[Duration]) -> Next {
    let wait =
        waits.get(tried.failures).filter(|_| tried.age < waits.iter().sum::<Duration>() + LONGEST_PAUSE);
    match (answer.map(|answer| answer.status), wait) {
        (Some(200..300), _) => Next::Delivered,
        (Some(410), _) => Next::Gone,
        (_, Some(&wait)) => Next::RetryAfter(wait + wait / 2560 * u32::from(tried.jitter)),
        (_, None) => Next::GiveUp,
    }
}

/// How long the endpoint is left alone after a failure.
pub fn pause(answer: Option<Answer>) -> Duration {
    answer.and_then(|answer| answer.retry_after).unwrap_or_default().clamp(LEAST_PAUSE, LONGEST_PAUSE)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::secs;

    const WAITS: [Duration; 2] = [secs(10), secs(2560)];

    fn after(status: Option<u16>, failures: usize, age: u64, jitter: u8) -> Next {
        let answer = status.map(|status| Answer { status, retry_after: None });
        next(answer, Tried { failures, age: secs(age), jitter }, &WAITS)
    }

    #[test]
    fn only_2xx_is_delivered_and_the_rest_is_tried_until_the_waits_are_used_up() {
        assert_eq!(after(Some(204), 2, 99_999, 0), Next::Delivered);
        assert_eq!(after(Some(410), 0, 0, 0), Next::Gone);
        assert_eq!(after(Some(302), 0, 0, 0), Next::RetryAfter(secs(10)));
        assert_eq!(after(None, 1, 10, 255), Next::RetryAfter(secs(2815)));
        assert_eq!(after(Some(500), 2, 3000, 0), Next::GiveUp);
        assert_eq!(after(Some(500), 0, 7000, 0), Next::GiveUp);
    }

    #[test]
    fn retry_after_counts_within_bounds() {
        let asked = |seconds| pause(Some(Answer { status: 429, retry_after: Some(secs(seconds)) }));
        assert_eq!([pause(None), asked(0), asked(30), asked(u64::MAX)], [1, 1, 30, 3600].map(secs));
    }
}
