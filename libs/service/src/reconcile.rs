//! The loop behind every timer: read the state, do what is due, and come back.
//!
//! A pass carries nothing over from the last, so recovery from a crash is the everyday path, and any
//! number of replicas may run the same loop.

use std::{convert::Infallible, time::Duration};

use backon::{BackoffBuilder, ExponentialBuilder};
use holdfast_telemetry::FailureLog;
use tokio::sync::Notify;

/// A server that vanishes in mid-query never answers, and must not stop the loop for good.
const PASS_TIMEOUT: Duration = Duration::from_mins(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(50))
    .with_max_delay(LONGEST_PAUSE)
    .without_max_times();

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pass {
    Done,
    /// It stopped at the end of a page, so run again at once.
    More,
}

impl Pass {
    pub fn more_if(more: bool) -> Self {
        if more { Self::More } else { Self::Done }
    }
}

pub async fn every<F>(name: &'static str, period: Duration, pass: impl FnMut() -> F) -> Infallible
where
    F: Future<Output = anyhow::Result<Pass>>,
{
    every_or_when(name, period, &Notify::new(), pass).await
}

/// Like [`every`], and a `nudge` brings the next pass forward.
pub async fn every_or_when<F>(
    name: &'static str,
    period: Duration,
    nudge: &Notify,
    mut pass: impl FnMut() -> F,
) -> Infallible
where
    F: Future<Output = anyhow::Result<Pass>>,
{
    let mut failures = FailureLog::new(name);
    loop {
        let outcome = tokio::time::timeout(PASS_TIMEOUT, pass()).await;
        if failures.note(outcome.unwrap_or_else(|late| Err(late.into()))) != Some(Pass::More) {
            let _ = tokio::time::timeout(period, nudge.notified()).await;
        }
    }
}

/// For what has to be done before anything else can be.
pub async fn until_it_works<T, E: std::fmt::Display, F>(
    name: &'static str,
    mut attempt: impl FnMut() -> F,
) -> T
where
    F: Future<Output = Result<T, E>>,
{
    let (mut failures, mut pauses) = (FailureLog::new(name), BACKOFF.build());
    loop {
        if let Some(done) = failures.note(attempt().await) {
            return done;
        }
        tokio::time::sleep(pauses.next().unwrap_or(LONGEST_PAUSE)).await;
    }
}
