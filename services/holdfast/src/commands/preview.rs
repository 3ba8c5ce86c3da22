use std::time::Duration;

use holdfast_protocol::{PreviewId, SessionId, preview::NewPreview, to_json};

use super::{
    Target, print,
    table::{show, time},
};

#[derive(clap::Args)]
pub struct Args {
    session: SessionId,
    /// A name from the template, or a number. Without it, the links are listed
    port: Option<String>,
    /// How long the link is good, such as 2h
    #[arg(long, requires = "port", value_parser = humantime::parse_duration)]
    ttl: Option<Duration>,
    /// Revoke this link
    #[arg(long, value_name = "ID", conflicts_with = "port")]
    revoke: Option<PreviewId>,
    /// Print JSON, an object to a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

pub async fn run(Args { session, port, ttl, revoke, json, target }: Args) -> anyhow::Result<()> {
    let client = target.client()?;
    match (port, revoke) {
        (Some(port), _) => {
            let preview =
                client.create_preview(session, &NewPreview { port: port.as_str().into(), ttl }).await?;
            print(if json { to_json(&preview) } else { preview.url.unwrap_or_default() })
        }
        (None, Some(id)) => Ok(client.revoke_preview(session, id).await?),
        (None, None) => {
            show(&client.previews(session).await?, json, ["PREVIEW", "PORT", "BY", "EXPIRES"], |it| {
                [it.id.to_string(), it.port.to_string(), it.by.to_string(), time(it.expires_at)]
            })
        }
    }
}
