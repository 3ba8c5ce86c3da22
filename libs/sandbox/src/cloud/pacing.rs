//! Retries and rate limits.

use std::{collections::HashMap, time::Duration};

use backon::{BackoffBuilder, ExponentialBuilder, Retryable};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::{Error, Result, timeouts::within};

/// 50 ms, 200 ms, 800 ms and 3.2 s.
const BACKOFF: ExponentialBuilder =
    ExponentialBuilder::new().with_min_delay(Duration::from_millis(50)).with_factor(4.0).with_max_times(4);
const MAX_WAIT: Duration = Duration::from_hours(1);

/// Makes a whole call again while its outcome is unknown, a few times and within `limit`.
///
/// No single request is repeated blindly: each call starts by looking at what is already there.
pub async fn retry_within<T, Call>(limit: Duration, call: impl Fn() -> Call) -> Result<T>
where
    Call: Future<Output = Result<T>>,
{
    within(limit, call.retry(BACKOFF.build().map(jittered)).when(Error::is_retryable)).await
}

/// `backon`'s own jitter adds up to the whole wait, which is too much on top of a cloud's `Retry-After`.
fn jittered(wait: Duration) -> Duration {
    wait.mul_f64(rand::random_range(1.0..1.25))
}

/// Until when a cloud has asked us not to make each kind of request. All calls in this process obey it.
#[derive(Debug, Default)]
pub struct Throttle(Mutex<HashMap<&'static str, Instant>>);

impl Throttle {
    pub fn hold_off(&self, request: &'static str, wait: Duration) {
        let until = Instant::now() + wait.clamp(Duration::from_millis(100), MAX_WAIT);
        self.0.lock().entry(request).and_modify(|known| *known = until.max(*known)).or_insert(until);
    }

    /// Waits until the request may be made, unless that is later than `deadline`.
    pub async fn admit(&self, cloud: &str, request: &'static str, deadline: Instant) -> Result<()> {
        loop {
            let Some(until) = self.0.lock().get(request).copied().filter(|&until| until > Instant::now())
            else {
                return Ok(());
            };
            let wait = until - Instant::now();
            if until > deadline {
                let seconds = wait.as_secs() + 1;
                return Err(Error::Unavailable(format!(
                    "{cloud}'s rate limit allows no {request} for {seconds} s"
                )));
            }
            sleep(jittered(wait)).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_long_wait_is_an_error_at_once_and_holds_up_only_its_own_kind_of_request() {
        let (throttle, deadline) = (Throttle::default(), Instant::now() + Duration::from_mins(1));
        throttle.hold_off("create", Duration::MAX);
        throttle.hold_off("create", Duration::ZERO);
        let refused = throttle.admit("E2B", "create", deadline).await.unwrap_err();
        assert!(
            refused.is_retryable() && refused.to_string().contains("rate limit allows no create"),
            "{refused}"
        );
        assert_eq!(throttle.admit("E2B", "pause", deadline).await, Ok(()));
    }
}
