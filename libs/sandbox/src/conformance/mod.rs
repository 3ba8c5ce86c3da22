//! The one suite that every [`Provider`] must pass.
//!
//! It is safe to run beside live sandboxes: it touches only names of its own, which start with
//! `conformance-`, and removes them after each case.

mod case;
mod cases;
mod counter;

use std::fmt;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use holdfast_settings::Template;
use reqwest::Client;

use self::case::Case;
pub use self::counter::Counter;
use crate::{Error, Provider, SandboxName, SnapshotName, Spec};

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

/// A provider, and how to run the counter on it.
#[derive(Clone, Copy)]
pub struct Suite<'a> {
    pub provider: &'a dyn Provider,
    /// Must run the server in `counter.py`, or one with the same routes, on a port named `web`.
    pub counter: &'a Spec,
    /// Must trust the certificate of a cloud's ports.
    pub http: &'a Client,
}

impl<'a> Suite<'a> {
    /// Each case runs when its future is awaited.
    pub fn cases(self) -> impl Iterator<Item = impl Future<Output = CaseReport> + 'a> {
        cases::ALL.iter().map(move |(name, check)| async move {
            let (began, prefix) = (Instant::now(), format!("conformance-{:08x}-", rand::random::<u32>()));
            let case = Case { provider: self.provider, spec: self.counter, http: self.http, prefix };
            let checked = check(&case).await;
            let outcome = match (checked, remove_all(self.provider, &case.prefix).await) {
                (Err(error), _) if !matches!(error.downcast_ref(), Some(Error::Unsupported(_))) => {
                    Outcome::Failed(format!("{error:#}"))
                }
                (_, Err(error)) => Outcome::Failed(format!("cleaning up: {error:#}")),
                (Err(unsupported), Ok(())) => Outcome::Skipped(unsupported.to_string()),
                (Ok(()), Ok(())) => Outcome::Passed,
            };
            CaseReport { name, outcome, took: began.elapsed() }
        })
    }

    pub async fn run(self) -> Report {
        let mut cases = Vec::new();
        for case in self.cases() {
            cases.push(case.await);
        }
        Report { cases }
    }
}

/// The template's image and limits, running the counter in place of its command. It needs `python3`.
pub fn python_counter(template: &Template) -> Spec {
    Spec {
        command: ["python3", "-c", include_str!("counter.py")].map(String::from).into(),
        ports: [("web".into(), 8080)].into(),
        env: [("COUNTER_HOST".into(), if template.image.is_some() { "0.0.0.0" } else { "127.0.0.1" }.into())]
            .into(),
        files: None,
        ..Spec::from(template)
    }
}

/// Removes every sandbox and snapshot whose name starts with `prefix`, and checks that none is left.
pub async fn remove_all(provider: &dyn Provider, prefix: &str) -> Result<()> {
    let (sandboxes, snapshots) = listed(provider, prefix).await?;
    let mut outcome = Ok(());
    for name in &sandboxes {
        outcome = outcome.and(provider.terminate(name).await);
    }
    for name in &snapshots {
        outcome = outcome.and(provider.delete_snapshot(name).await);
    }
    outcome?;
    let left = listed(provider, prefix).await?;
    ensure!(left == Default::default(), "still listed: {left:?}");
    Ok(())
}

async fn listed(provider: &dyn Provider, prefix: &str) -> Result<(Vec<SandboxName>, Vec<SnapshotName>)> {
    let all = provider.list().await?;
    let sandboxes = all.sandboxes.into_iter().map(|listed| listed.name);
    let snapshots = all.snapshots.into_iter().map(|listed| listed.name);
    Ok((
        sandboxes.filter(|name| name.as_str().starts_with(prefix)).collect(),
        snapshots.filter(|name| name.as_str().starts_with(prefix)).collect(),
    ))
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
