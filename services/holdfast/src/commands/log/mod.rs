//! `holdfast log`: copies the log out for a backup and in from one, and adds partitions.

mod export;
mod file;
mod import;

use std::time::Duration;

use anyhow::Context;
use clap::Subcommand;
use holdfast_protocol::MAX_PARTITIONS;
use holdfast_service::Backends;

use super::{Source, print, retry::retry};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(Subcommand)]
enum Verb {
    /// Write every kept event to standard output
    Export {
        /// Leave out what was archived earlier, which a dump of Postgres from within that time has
        #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
        archived_within: Option<Duration>,
        #[command(flatten)]
        source: Source,
    },
    /// Append an export from standard input. Do it after Postgres is restored, and before any gateway starts
    Import(Source),
    /// Print how many partitions the log has. They can be added while it runs, and never removed
    Partitions {
        /// Add as many as it takes to have this many
        #[arg(value_parser = clap::value_parser!(u8).range(1..=i64::from(MAX_PARTITIONS)))]
        at_least: Option<u8>,
        #[command(flatten)]
        source: Source,
    },
}

pub async fn run(Args { verb }: Args) -> anyhow::Result<()> {
    let (Verb::Export { source, .. } | Verb::Import(source) | Verb::Partitions { source, .. }) = &verb;
    let backends = Backends::new("holdfast", source.settings()?).await?;
    let work = async {
        let events = match verb {
            Verb::Export { archived_within, .. } => export::export(&backends, archived_within).await?,
            Verb::Import(_) => import::import(&backends).await?,
            Verb::Partitions { at_least, .. } => {
                return print(
                    retry(async || backends.store.partition_add(at_least.unwrap_or(1)).await).await?,
                );
            }
        };
        eprintln!("Events: {events}");
        Ok(())
    };
    backends.stopping.run_until_cancelled(work).await.context("interrupted")?
}
