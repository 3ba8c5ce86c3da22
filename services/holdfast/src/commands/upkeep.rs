//! The commands that go to the servers themselves: migrating the schema, and copying the log out and in.

use std::time::Duration;

use anyhow::Context;
use clap::Subcommand;
use holdfast_service::Backends;

use super::{Source, log_file};

pub(super) const PATIENCE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct LogArgs {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(Subcommand)]
enum Verb {
    /// Write every kept event to standard output
    Export(Source),
    /// Append an export from standard input. Do it before any service starts
    Import(Source),
}

/// Servers that were started a moment ago get time to come up.
pub(super) async fn patiently<T, E: Into<anyhow::Error>>(
    attempt: impl AsyncFn() -> Result<T, E>,
) -> anyhow::Result<T> {
    let deadline = tokio::time::Instant::now() + PATIENCE;
    loop {
        match attempt().await {
            Err(_) if tokio::time::Instant::now() < deadline => {
                tokio::time::sleep(Duration::from_millis(200)).await
            }
            outcome => return outcome.map_err(Into::into),
        }
    }
}

pub async fn migrate(source: Source) -> anyhow::Result<()> {
    let settings = source.settings()?;
    let url = holdfast_settings::required("postgres.url", &settings.postgres.url)?;
    let store = holdfast_store::Store::new(url, "holdfast migrate", 1)?;
    patiently(async || store.migrate().await).await
}

pub async fn log(LogArgs { verb }: LogArgs) -> anyhow::Result<()> {
    let (Verb::Export(source) | Verb::Import(source)) = &verb;
    let backends = Backends::new("holdfast", source.settings()?).await?;
    let work = async {
        match verb {
            Verb::Export(_) => log_file::export(&backends.log).await,
            Verb::Import(_) => log_file::import(&backends.log).await,
        }
    };
    eprintln!("Events: {}", backends.stopping.run_until_cancelled(work).await.context("interrupted")??);
    Ok(())
}
