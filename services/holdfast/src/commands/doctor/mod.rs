//! Checks a deployment step by step, and says how to mend what is wrong.

mod provider;
mod report;

use holdfast_service::settings::Settings;

use self::report::Report;

#[derive(clap::Args)]
pub struct Args {
    /// Take a sandbox through its whole life at this provider, on your own account, and remove it
    #[arg(long, value_name = "NAME")]
    provider: String,
    #[command(flatten)]
    settings: holdfast_service::Args,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let settings = Settings::load(args.settings.config.as_deref())?;
    let mut report = Report::default();
    provider::check(&settings, &args.provider, &mut report).await;
    report.verdict()
}
