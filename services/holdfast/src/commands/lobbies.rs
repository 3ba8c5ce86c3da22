use anyhow::ensure;
use clap::Subcommand;
use holdfast_client::Client;
use holdfast_protocol::{
    Name, SessionId,
    lobby::{Keepalive, LobbyQuery, LobbySummary, Viewer, WolfSession},
    to_json,
};

use super::{
    Target, print,
    table::{show, time},
};

#[derive(clap::Args)]
pub struct Args {
    /// By default, the hosts and then the lobbies
    #[command(subcommand)]
    verb: Option<Verb>,
    /// Print JSON, an object to a line
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Subcommand)]
enum Verb {
    /// List the lobbies and their keepalives
    List,
    /// Show the Wolf hosts, the counts of keepalives and the last reconciliation
    Hosts,
    /// Show one session's lobby
    Show { session: SessionId },
    /// Check every keepalive now, and retry those that have failed
    Reconcile,
    /// Move a client that is streaming from Wolf into a session's lobby
    Join {
        session: SessionId,
        /// The `client_id` in Wolf's list of sessions
        #[arg(required_unless_present = "client")]
        wolf_session: Option<WolfSession>,
        /// Its `client_unique_id` instead, on Helix's Wolf
        #[arg(long, conflicts_with = "wolf_session")]
        client: Option<Name>,
    },
}

pub async fn run(Args { verb, json, target }: Args) -> anyhow::Result<()> {
    let client = target.client()?;
    match verb {
        None => {
            show_summary(client.lobby_summary().await?, json)?;
            if !json {
                print("")?;
            }
            show_lobbies(&list(&client).await?, json)
        }
        Some(Verb::List) => show_lobbies(&list(&client).await?, json),
        Some(Verb::Hosts) => show_summary(client.lobby_summary().await?, json),
        Some(Verb::Show { session }) => show_lobbies(&[client.keepalive(session).await?], json),
        Some(Verb::Join { session, wolf_session, client: client_unique_id }) => {
            let joined = client.join_viewer(session, &Viewer { wolf_session, client_unique_id }).await?;
            print(if json {
                to_json(&joined)
            } else {
                format!("{} is in lobby {}", joined.wolf_session, joined.lobby_id)
            })
        }
        Some(Verb::Reconcile) => {
            let report = client.reconcile_keepalives().await?;
            show(&report.sessions, json, ["SESSION", "ACTION", "ACTIVE", "ERROR"], |it| {
                [
                    it.session_id.to_string(),
                    it.action.to_string(),
                    it.success.to_string(),
                    or_blank(&it.error),
                ]
            })?;
            ensure!(report.failed_count == 0, "keepalives that are not active: {}", report.failed_count);
            Ok(())
        }
    }
}

async fn list(client: &Client) -> anyhow::Result<Vec<Keepalive>> {
    let (mut lobbies, mut query) = (Vec::new(), LobbyQuery::default());
    loop {
        let page = client.lobbies(&query).await?;
        lobbies.extend(page.lobbies);
        query.after = page.next;
        if query.after.is_none() {
            return Ok(lobbies);
        }
    }
}

fn show_lobbies(lobbies: &[Keepalive], json: bool) -> anyhow::Result<()> {
    show(lobbies, json, ["SESSION", "HOST", "LOBBY", "KEEPALIVE", "SINCE", "ERROR"], |it| {
        let (status, since) = (it.keepalive_status.to_string(), or_blank(&it.keepalive_start_time.map(time)));
        [
            it.session_id.to_string(),
            or_blank(&it.host),
            or_blank(&it.lobby_id),
            status,
            since,
            or_blank(&it.error),
        ]
    })
}

fn show_summary(mut summary: LobbySummary, json: bool) -> anyhow::Result<()> {
    if json {
        return print(to_json(&summary));
    }
    show(&summary.hosts, false, ["HOST", "STATUS", "LOBBIES", "RESTARTS", "ERROR"], |it| {
        [
            it.name.clone(),
            it.status.to_string(),
            it.lobbies.to_string(),
            it.restarts_seen.to_string(),
            or_blank(&it.error),
        ]
    })?;
    let counts = summary.keepalives.by_status().map(|(status, count)| format!("{count} {status}")).join(", ");
    let last = summary.last_reconciliation.map_or("never".into(), |last| time(last.at));
    print(format_args!("\nKeepalives: {counts}. Last reconciled: {last}."))
}

fn or_blank(value: &Option<impl ToString>) -> String {
    value.as_ref().map(ToString::to_string).unwrap_or_default()
}
