use anyhow::Context;
use chrono::Utc;
use clap::ValueEnum;
use holdfast_protocol::{SessionId, Timestamp, sandbox::Sandbox, to_json};

use super::{Target, print, progress::waiting};

#[derive(clap::Args)]
pub struct Args {
    verb: Verb,
    #[command(flatten)]
    which: WhyArgs,
}

#[derive(clap::Args)]
pub struct WhyArgs {
    session: SessionId,
    /// Print the sandbox as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Clone, Copy, ValueEnum)]
enum Verb {
    /// Put it to sleep, whatever holds it
    Pause,
    /// Wake it, even if it is stopped
    Resume,
    /// Save its files
    Snapshot,
    /// Start it afresh on its files, or blank if none are left
    Restart,
    /// Remove it and its snapshot, and keep the session
    Delete,
}

pub async fn run(Args { verb, which: WhyArgs { session, json, target } }: Args) -> anyhow::Result<()> {
    let client = target.client()?;
    let asking = async {
        match verb {
            Verb::Pause => client.pause_sandbox(session).await,
            Verb::Resume => client.resume_sandbox(session).await,
            Verb::Snapshot => client.snapshot_sandbox(session).await,
            Verb::Restart => client.restart_sandbox(session).await,
            Verb::Delete => client.delete_sandbox(session).await,
        }
    };
    show(&waiting("Waiting for the sandbox", asking).await?, json)
}

pub async fn why(WhyArgs { session, json, target }: WhyArgs) -> anyhow::Result<()> {
    show(&target.client()?.session(session).await?.sandbox.context("this session has no sandbox")?, json)
}

fn show(sandbox: &Sandbox, json: bool) -> anyhow::Result<()> {
    if json {
        return print(to_json(sandbox));
    }
    let state = &sandbox.state;
    let reason = state.pause_reason.map(|reason| format!(" ({reason})")).unwrap_or_default();
    print(format_args!("The sandbox is {}{reason}.", state.status))?;
    for hold in &sandbox.awake_because {
        let until = hold.until.map(|until| format!(", for another {}", from_now(until))).unwrap_or_default();
        print(format_args!("  awake because: {}{until}", hold.name))?;
    }
    let lines = [
        (
            "set off by",
            state
                .cause
                .map(|cause| state.by.as_ref().map_or(cause.to_string(), |by| format!("{cause} ({by})"))),
        ),
        ("sleeps in", sandbox.sleep_at.map(from_now)),
        ("expires in", sandbox.expires_at.map(from_now)),
        ("asleep by", state.method.map(|method| method.to_string())),
        ("keeps its memory for", sandbox.keeps_memory_for.clone()),
        ("came back with", state.restored.map(|restored| restored.to_string())),
        ("last snapshot", state.snapshot_id.clone()),
        ("last error", state.error.clone()),
    ];
    lines.into_iter().filter_map(|(label, value)| Some(format!("  {label}: {}", value?))).try_for_each(print)
}

fn from_now(moment: Timestamp) -> String {
    let seconds = (moment - Utc::now()).num_seconds().try_into().unwrap_or_default();
    humantime::format_duration(std::time::Duration::from_secs(seconds)).to_string()
}
