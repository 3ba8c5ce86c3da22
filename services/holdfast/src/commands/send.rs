use std::ffi::OsString;

use holdfast_client::Client;
use holdfast_protocol::{EventId, SessionId};
use serde_json::value::RawValue;
use tokio::io::BufReader;

use super::{
    Target, print,
    text::{argument_or_stdin, next_line},
};

#[derive(clap::Args)]
pub struct Args {
    session: SessionId,
    /// JSON, or else text; - for all of standard input. Without it, each line of standard input is one event
    #[arg(allow_negative_numbers = true)]
    data: Option<OsString>,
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
        return send(&client, session, &argument_or_stdin(&data).await?, text, id).await;
    }
    let mut stdin = BufReader::new(tokio::io::stdin());
    while let Some(line) = next_line(&mut stdin).await? {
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
