use std::time::Duration;

use clap::Subcommand;
use holdfast_client::Client;
use holdfast_protocol::{
    Name, SessionId,
    api::{Link, LinkListQuery, MAX_PAGE, NewSession, SandboxFilter, Session, SessionQuery},
    sandbox::SandboxStatus,
    setup::{Repo, SecretValue},
    to_json,
};

use super::{
    Target, one_of,
    pairs::{Pair, pair, variable},
    print,
    table::{show, time},
};

#[derive(clap::Args)]
pub struct Args {
    /// [default: list]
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
    /// List sessions, newest first
    List(List),
    /// Create a session, and print its id
    Create {
        /// The template of its sandbox
        #[arg(long, value_name = "TEMPLATE")]
        sandbox: Option<Name>,
        /// The template of its lobby
        #[arg(long, value_name = "TEMPLATE")]
        lobby: Option<Name>,
        /// Its owner, if not you
        #[arg(long)]
        user: Option<Name>,
        #[arg(long)]
        tenant: Option<Name>,
        #[arg(long)]
        client_type: Option<Name>,
        /// End it once it has had no link for heartbeat.session_grace
        #[arg(long)]
        end_when_gone: bool,
        #[command(flatten)]
        setup: Box<Setup>,
    },
    /// Show one session
    Show { session: SessionId },
    /// List a session's latest links, and why each closed
    Links { session: SessionId },
    /// End a session and hide it
    Delete { session: SessionId },
}

#[derive(clap::Args)]
struct Setup {
    /// Set a variable in its sandbox; a name alone takes its value from here
    #[arg(short, long, value_name = "NAME[=VALUE]", value_parser = variable)]
    env: Vec<Pair>,
    /// The same, but encrypted and never shown
    #[arg(long, value_name = "NAME[=VALUE]", value_parser = variable)]
    secret: Vec<Pair>,
    /// A label to find it by
    #[arg(long, value_name = "KEY=VALUE", value_parser = pair)]
    metadata: Vec<Pair>,
    /// Clone this into its workspace, with the secret GIT_TOKEN if there is one
    #[arg(long, value_name = "URL")]
    repo: Option<String>,
    /// A branch, a tag or a commit of that
    #[arg(long = "ref", value_name = "REF", requires = "repo")]
    reference: Option<String>,
}

#[derive(clap::Args, Default)]
struct List {
    #[arg(long)]
    user: Option<Name>,
    #[arg(long)]
    tenant: Option<Name>,
    /// Part of a user's or tenant's name
    #[arg(long, value_name = "TEXT")]
    search: Option<Name>,
    /// Only those with this label
    #[arg(long, value_name = "KEY=VALUE", value_parser = pair)]
    metadata: Vec<Pair>,
    /// Only those whose sandbox has this status
    #[arg(long, value_name = "STATUS", value_parser = one_of(SandboxStatus::ALL, SandboxStatus::as_str))]
    sandbox_status: Option<SandboxStatus>,
    /// Every page, not just the newest 100
    #[arg(long)]
    all: bool,
}

pub async fn run(Args { verb, json, target }: Args) -> anyhow::Result<()> {
    let client = target.client()?;
    match verb.unwrap_or(Verb::List(List::default())) {
        Verb::List(list) => show_sessions(&fetch(&client, list).await?, json),
        Verb::Create { sandbox, lobby, user, tenant, client_type, end_when_gone, setup } => {
            let reference = setup.reference;
            let request = NewSession {
                sandbox,
                lobby,
                client_type,
                end_when_gone,
                user,
                tenant,
                env: setup.env.into_iter().collect(),
                secrets: setup.secret.into_iter().map(|(name, value)| (name, SecretValue(value))).collect(),
                metadata: setup.metadata.into_iter().collect(),
                repo: setup.repo.map(|url| Repo { url, reference, ..Repo::default() }),
                ..NewSession::default()
            };
            let session = client.create_session(&request).await?;
            print(if json { to_json(&session) } else { session.id.to_string() })
        }
        Verb::Show { session } => show_sessions(&[client.session(session).await?], json),
        Verb::Links { session } => {
            show_links(&client.links(session, &LinkListQuery::default()).await?.links, json)
        }
        Verb::Delete { session } => Ok(client.delete_session(session).await?),
    }
}

async fn fetch(
    client: &Client,
    List { user, tenant, search, metadata, sandbox_status, all }: List,
) -> anyhow::Result<Vec<Session>> {
    let mut query =
        SessionQuery { after: None, limit: all.then_some(MAX_PAGE), user, tenant, search, status: None };
    let (mut sessions, metadata) = (Vec::new(), metadata.into_iter().collect());
    loop {
        let page = client.sessions_where(&query, SandboxFilter { sandbox_status }, &metadata).await?;
        sessions.extend(page.sessions);
        match page.next {
            Some(next) if all => query.after = Some(next),
            Some(_) => {
                eprintln!("These are the newest {}; `sessions list --all` has the rest.", sessions.len());
                return Ok(sessions);
            }
            None => return Ok(sessions),
        }
    }
}

fn show_sessions(sessions: &[Session], json: bool) -> anyhow::Result<()> {
    show(sessions, json, ["SESSION", "TENANT", "USER", "STATUS", "SANDBOX", "CREATED"], |session| {
        let Session { id, tenant, user, status, created_at, .. } = session;
        let sandbox = session
            .sandbox
            .as_ref()
            .map_or("-".into(), |it| format!("{} ({})", it.state.status, it.template));
        [id.to_string(), tenant.to_string(), user.to_string(), status.to_string(), sandbox, time(*created_at)]
    })
}

fn show_links(links: &[Link], json: bool) -> anyhow::Result<()> {
    show(links, json, ["LINK", "OVER", "OPENED", "UPTIME", "IN/OUT", "LATENCY", "STATE"], |link| {
        let state = match (&link.disconnect, &link.stats) {
            (Some(end), _) => format!("{} ({} {})", end.reason, end.code, end.detail).replace(" )", ")"),
            (None, Some(stats)) if stats.warning => "open, but silent".into(),
            (None, _) => "open".into(),
        };
        let stats = link.stats.as_ref();
        let [uptime, messages, latency] = [
            stats.map(|stats| {
                humantime::format_duration(Duration::from_secs(stats.uptime_ms / 1000)).to_string()
            }),
            stats.map(|stats| format!("{}/{}", stats.messages_in, stats.messages_out)),
            stats.and_then(|stats| stats.average_latency_ms).map(|millis| format!("{millis:.1} ms")),
        ]
        .map(|cell| cell.unwrap_or_else(|| "-".into()));
        let opening = &link.opening;
        [
            opening.id.to_string(),
            opening.transport.to_string(),
            time(opening.opened_at),
            uptime,
            messages,
            latency,
            state,
        ]
    })
}
