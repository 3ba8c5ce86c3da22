use holdfast_client::{LinkOptions, Update};
use holdfast_protocol::{
    SessionId,
    api::{HistoryQuery, Start},
    frame::ServerFrame,
    to_json,
};
use holdfast_service::shutdown;

use super::{Target, print};

#[derive(clap::Args)]
pub struct Args {
    session: SessionId,
    /// Where to begin: now, oldest or a cursor
    #[arg(long, default_value = "oldest")]
    cursor: Start,
    /// Begin with the last so many events
    #[arg(long, short = 'n', value_name = "COUNT", conflicts_with = "cursor", value_parser = clap::value_parser!(u32).range(1..=1000))]
    last: Option<u32>,
    /// Also print the opening and closing of links
    #[arg(long)]
    links: bool,
    /// Print each event and reset as its frame, cursor included
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

pub async fn run(Args { session, mut cursor, last, links, json, target }: Args) -> anyhow::Result<()> {
    let client = target.client()?;
    // A link would retry a mistyped address for ever.
    client.session(session).await?;
    let mut wanted = last.unwrap_or(0);
    while wanted > 0 {
        let from = (cursor != Start::Oldest).then(|| cursor.to_string());
        let query = HistoryQuery { cursor: from, limit: Some(wanted), links, backwards: true, kinds: None };
        let page = client.history(session, &query).await?;
        cursor = Start::After(page.cursor);
        wanted = if page.more { wanted.saturating_sub(page.events.len() as u32) } else { 0 };
    }
    let interrupted = shutdown::on_signal()?;
    let mut link = client.link(session, LinkOptions { start: cursor, links, passive: true });
    let mut connected = true;
    while let Some(update) = interrupted.run_until_cancelled(link.next()).await.transpose()?.flatten() {
        match update {
            Update::Event(event) if json => print(to_json(&ServerFrame::Event(event)))?,
            Update::Event(event) => {
                let from = event.from.map(|user| format!(" from {user}")).unwrap_or_default();
                print(format_args!(
                    "{}  {}{from}  {}",
                    event.at.format("%T%.3fZ"),
                    event.kind,
                    event.data.as_json()
                ))?;
            }
            Update::Reset(reset) if json => print(to_json(&ServerFrame::Reset(reset)))?,
            Update::Reset(reset) => print(format_args!("reset ({}): events were missed here", reset.reason))?,
            Update::Reconnecting { cause, .. } if connected => {
                eprintln!("reconnecting: {cause}");
                connected = false;
            }
            Update::Connected(_) if !connected => {
                eprintln!("resumed");
                connected = true;
            }
            _ => {}
        }
    }
    link.close().await;
    Ok(())
}
