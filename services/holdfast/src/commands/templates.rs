use super::{Target, table::show};

#[derive(clap::Args)]
pub struct Args {
    /// Print JSON, an object to a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

pub async fn run(Args { json, target }: Args) -> anyhow::Result<()> {
    let list = |words: Vec<String>| if words.is_empty() { "-".into() } else { words.join(",") };
    show(
        &target.client()?.templates().await?,
        json,
        ["TEMPLATE", "PROVIDER", "AGENT", "ALLOWS", "PORTS", "NETWORK"],
        |it| {
            [
                it.name.clone(),
                it.provider.clone(),
                list(it.agent.iter().cloned().collect()),
                list(it.allow.iter().map(ToString::to_string).collect()),
                list(it.ports.keys().cloned().collect()),
                it.network.clone().map_or("any".into(), list),
            ]
        },
    )
}
