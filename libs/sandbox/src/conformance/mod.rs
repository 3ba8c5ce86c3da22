//! The one suite that every [`Provider`] must pass.
//!
//! It is safe to run beside live sandboxes: it touches only names of its own, which start with
//! `conformance-`, and removes them after each case.

mod cases;
mod counter;

use std::fmt;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};

use self::cases::Case;
pub use self::counter::Counter;
use crate::{Error, Provider, Spec};

/// How each case went.
#[derive(Debug)]
#[must_use]
pub struct Report {
    pub cases: Vec<CaseReport>,
}

#[derive(Debug)]
pub struct CaseReport {
    pub name: &'static str,
    pub outcome: Outcome,
    pub took: Duration,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Outcome {
    Passed,
    /// The provider does not offer the method, for the reason given.
    Skipped(String),
    Failed(String),
}

impl Report {
    /// Whether no case failed.
    pub fn passed(&self) -> bool {
        !self.cases.iter().any(|case| matches!(case.outcome, Outcome::Failed(_)))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.cases.iter().try_for_each(|CaseReport { name, outcome, took }| match outcome {
            Outcome::Passed => writeln!(f, "passed   {name} ({took:.1?})"),
            Outcome::Skipped(why) => writeln!(f, "skipped  {name}: {why}"),
            Outcome::Failed(why) => writeln!(f, "FAILED   {name}: {why}"),
        })
    }
}

/// Runs every case. `counter` must run the server in `examples/counter.rs` on a port named `web`.
pub async fn run(provider: &dyn Provider, counter: &Spec) -> Report {
    let mut reports = Vec::new();
    for (name, check) in cases::ALL {
        let began = Instant::now();
        let case =
            Case { provider, spec: counter, prefix: format!("conformance-{:08x}-", rand::random::<u32>()) };
        let checked = check(&case).await;
        let outcome = match (checked, clean_up(&case).await) {
            (Err(error), _) if !matches!(error.downcast_ref(), Some(Error::Unsupported(_))) => {
                Outcome::Failed(format!("{error:#}"))
            }
            (_, Err(error)) => Outcome::Failed(format!("cleaning up: {error:#}")),
            (Err(unsupported), Ok(())) => Outcome::Skipped(unsupported.to_string()),
            (Ok(()), Ok(())) => Outcome::Passed,
        };
        reports.push(CaseReport { name, outcome, took: began.elapsed() });
    }
    Report { cases: reports }
}

async fn clean_up(case: &Case<'_>) -> Result<()> {
    let (sandboxes, snapshots) = case.listed().await?;
    let mut outcome = Ok(());
    for name in &sandboxes {
        outcome = outcome.and(case.provider.terminate(name).await);
    }
    for name in &snapshots {
        outcome = outcome.and(case.provider.delete_snapshot(name).await);
    }
    outcome?;
    let left = case.listed().await?;
    ensure!(left == Default::default(), "still listed: {left:?}");
    Ok(())
}

/// Waits up to 30 seconds for `check` to return `true`. An error counts as not yet.
pub async fn eventually<Check>(what: &str, mut check: impl FnMut() -> Check) -> Result<()>
where
    Check: Future<Output = Result<bool>>,
{
    let began = Instant::now();
    loop {
        match check().await {
            Ok(true) => return Ok(()),
            last if began.elapsed() > Duration::from_secs(30) => {
                let cause = last.err().unwrap_or_else(|| anyhow!("it did not happen"));
                return Err(cause.context(format!("waiting for {what}")));
            }
            _ => tokio::time::sleep(Duration::from_millis(10)).await,
        }
    }
}
