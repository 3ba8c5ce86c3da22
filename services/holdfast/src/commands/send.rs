use holdfast_client::Client;
use holdfast_protocol::{EventId, SessionId};
use serde_json::value::RawValue;
use tokio::io::{AsyncBufReadExt, BufReader};

use super::{Target, print};

#[derive(clap::Args)]
pub struct Args {
    session: SessionId,
    /// JSON, or else text. Without it, each line of standard input is one event
    #[arg(allow_negative_numbers = true)]
    data: Option<String>,
    /// Store it once, however often this id is sent
    #[arg(long, requires = "data")]
    id: Option<EventId>,
    /// Send it as text even if it reads as JSON
    #[arg(long)]
    text: bool,
    #[command(flatten)]
    target: Target,
}

/// Prints the cursor of each event once it is stored.
pub async fn run(Args { session, data, id, text, target }: Args) -> anyhow::Result<()> {
    let client = target.client()?;
    if let Some(data) = data {
        return send(&client, session, &data, text, id).await;
    }
    let mut lines = BufReader::new(tokio::io::stdin()).lines();
    while let Some(line) = lines.next_line().await? {
        send(&client, session, &line, text, None).await?;
    }
    Ok(())
}

async fn send(
    client: &Client,
    session: SessionId,
    data: &str,
    text: bool,
    id: Option<EventId>,
) -> anyhow::Result<()> {
    print(match serde_json::from_str::<&RawValue>(data) {
        Ok(json) if !text => client.publish(session, &json, id).await?,
        _ => client.publish(session, &data, id).await?,
    })
}
