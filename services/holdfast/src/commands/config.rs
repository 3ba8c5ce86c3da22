use holdfast_protocol::to_json;
use holdfast_settings::{Settings, Show};

use super::print;

#[derive(clap::Args)]
pub struct Args {
    /// Only check them, and print nothing if they are good
    #[arg(long, conflicts_with = "json")]
    check: bool,
    /// Print JSON instead of TOML
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    file: holdfast_service::Args,
}

pub async fn run(Args { check, json, file }: Args) -> anyhow::Result<()> {
    let shown = Settings::load(file.config.as_deref())?.show();
    match shown.as_ref().and_then(|all| all.as_table()) {
        Some(table) if json => print(to_json(table)),
        Some(table) if !check => print(table.to_string().trim_end()),
        _ => Ok(()),
    }
}
