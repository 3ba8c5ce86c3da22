//! `holdfast log`: copies the log out for a backup, and in from one.

mod file;

use anyhow::Context;
use clap::Subcommand;
use holdfast_service::Backends;

use super::Source;

#[derive(clap::Args)]
pub struct Args {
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

pub async fn run(Args { verb }: Args) -> anyhow::Result<()> {
    let (Verb::Export(source) | Verb::Import(source)) = &verb;
    let backends = Backends::new("holdfast", source.settings()?).await?;
    let work = async {
        match verb {
            Verb::Export(_) => file::export(&backends.log).await,
            Verb::Import(_) => file::import(&backends.log).await,
        }
    };
    eprintln!("Events: {}", backends.stopping.run_until_cancelled(work).await.context("interrupted")??);
    Ok(())
}
