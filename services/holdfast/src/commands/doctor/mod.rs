//! Checks a deployment step by step, and says how to mend what is wrong.

mod deployment;
mod provider;
mod report;
mod wolf;

use self::report::Report;
use super::Source;

#[derive(clap::Args)]
pub struct Args {
    /// Take a sandbox through its whole life at this provider, on your own account, and remove it
    #[arg(long, value_name = "NAME")]
    provider: Option<String>,
    /// Make a lobby with a keepalive on each Wolf in the settings, and remove it
    #[arg(long, conflicts_with = "provider")]
    wolf: bool,
    #[command(flatten)]
    source: Source,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let (settings, mut report) = (args.source.settings()?, Report::default());
    match &args.provider {
        Some(name) => provider::check(&settings, name, &mut report).await,
        None if args.wolf => wolf::check(&settings, &mut report).await,
        None => deployment::check(settings, &mut report).await,
    }
    report.verdict()
}
