use std::io::Write;

use clap::Subcommand;
use holdfast_protocol::{
    SessionId, TaskId,
    task::{Task, TaskQuery},
};

use super::{
    Target,
    table::{show, time},
};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    verb: Verb,
    /// Print JSON, an object to a line
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Subcommand)]
enum Verb {
    /// List a session's latest tasks
    List { session: SessionId },
    /// Show one task; with --json, its output too
    Show { task: TaskId },
    /// Cancel a task, unless it has an outcome
    Cancel { task: TaskId },
    /// Write one of a task's artifacts to standard output
    Artifact { task: TaskId, number: u32 },
}

pub async fn run(Args { verb, json, target }: Args) -> anyhow::Result<()> {
    let client = target.client()?;
    let tasks = match verb {
        Verb::List { session } => client.tasks(session, &TaskQuery::default()).await?.tasks,
        Verb::Show { task } => vec![client.task(task).await?],
        Verb::Cancel { task } => vec![client.cancel_task(task).await?],
        Verb::Artifact { task, number } => {
            return Ok(std::io::stdout().write_all(&client.artifact(task, number).await?)?);
        }
    };
    show(
        &tasks,
        json,
        ["TASK", "LANE", "CREATED", "ARTIFACTS", "STATUS"],
        |Task { state, lane, created_at, artifacts, .. }| {
            let detail = state
                .position
                .map(|position| position.to_string())
                .or(state.code.map(|code| code.to_string()));
            let status = format!(
                "{}{}",
                state.status,
                detail.map(|detail| format!(" ({detail})")).unwrap_or_default()
            );
            [state.id.to_string(), lane.clone(), time(*created_at), artifacts.len().to_string(), status]
        },
    )
}
