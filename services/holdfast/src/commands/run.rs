use std::{ffi::OsString, io::Write};

use anyhow::bail;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use holdfast_client::{Client, TaskUpdate};
use holdfast_protocol::{
    Name, SessionId, TaskId,
    api::NewSession,
    task::{Budget, NewTask, Task, TaskState, TaskStatus},
};
use holdfast_service::shutdown;

use super::{Target, text::argument_or_stdin};

#[derive(clap::Args)]
pub struct Args {
    /// What to ask, or - to read it from standard input
    #[arg(required_unless_present = "attach")]
    prompt: Option<OsString>,
    /// Follow a task that was started before, from the beginning of its answer
    #[arg(long, value_name = "TASK", conflicts_with_all = ["prompt", "session", "sandbox", "agent", "budget", "artifacts"])]
    attach: Option<TaskId>,
    /// Continue this session's conversation, rather than start one
    #[arg(long, conflicts_with = "sandbox")]
    session: Option<SessionId>,
    /// The template of the new session's sandbox, whose agent gets the prompt
    #[arg(long, value_name = "TEMPLATE")]
    sandbox: Option<Name>,
    /// One of the settings' agents
    #[arg(long)]
    agent: Option<Name>,
    /// 10, 30 or 60 minutes, unless the settings say otherwise
    #[arg(long, default_value = "long", value_parser = budget_parser())]
    budget: Budget,
    /// A file that the task should leave
    #[arg(long = "artifact", value_name = "PATH")]
    artifacts: Vec<String>,
    /// Print the task as JSON when it ends, instead of its answer as it comes
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

fn budget_parser() -> impl TypedValueParser<Value = Budget> {
    let names = [Budget::Short, Budget::Medium, Budget::Long].map(Budget::as_str);
    PossibleValuesParser::new(names).try_map(|name| serde_json::from_value::<Budget>(name.into()))
}

/// The answer goes to standard output, and all else to standard error.
pub async fn run(
    Args { prompt, attach, session, sandbox, agent, budget, artifacts, json, target }: Args,
) -> anyhow::Result<()> {
    let client = target.client()?;
    // Before Ctrl-C is caught, so that it still ends a wait for input.
    let prompt = argument_or_stdin(&prompt.unwrap_or_default()).await?;
    let interrupted = shutdown::on_signal()?;
    let id = match attach {
        Some(id) => id,
        None => {
            let request = NewTask { prompt, agent, budget: Some(budget), artifacts };
            submit(&client, session, sandbox, &request).await?
        }
    };
    match interrupted.run_until_cancelled(follow(&client, id, json)).await {
        Some(ended) => ended,
        None => bail!(
            "the task goes on. `holdfast run --attach {id}` follows it, and `holdfast tasks cancel {id}` stops it"
        ),
    }
}

async fn submit(
    client: &Client,
    session: Option<SessionId>,
    sandbox: Option<Name>,
    request: &NewTask,
) -> anyhow::Result<TaskId> {
    let id = match session {
        Some(id) => id,
        None => client.create_session(&NewSession { sandbox, ..NewSession::default() }).await?.id,
    };
    let made = client.create_task(id, request).await;
    if session.is_none()
        && made.as_ref().is_err_and(|error| error.code().is_some_and(|code| !code.is_retryable()))
    {
        let _ = client.delete_session(id).await;
    }
    let task = made?.state.id;
    eprintln!("Task {task} in session {id}");
    Ok(task)
}

async fn follow(client: &Client, id: TaskId, json: bool) -> anyhow::Result<()> {
    let (mut follower, mut out, mut ends_line) = (client.follow_task(id), std::io::stdout(), true);
    while let Some(update) = follower.next().await? {
        match update {
            TaskUpdate::Text(text) if !json => {
                ends_line = text.ends_with('\n');
                out.write_all(text.as_bytes()).and_then(|()| out.flush())?;
            }
            TaskUpdate::StartedOver => eprintln!("\n[the agent starts over]"),
            TaskUpdate::Tool(tool) => eprintln!("[{}: {}]", tool.tool, tool.state),
            TaskUpdate::State(TaskState { position: Some(position), .. }) => {
                eprintln!("[queued, in position {position}]")
            }
            TaskUpdate::State(TaskState { degraded: true, message, .. }) => {
                eprintln!("[{}]", message.unwrap_or_default())
            }
            TaskUpdate::Ended(task) => {
                out.write_all(if ends_line { b"" } else { b"\n" })?;
                if json {
                    writeln!(out, "{}", holdfast_protocol::to_json(&task))?;
                }
                return conclude(&task);
            }
            _ => {}
        }
    }
    Ok(())
}

fn conclude(Task { state, artifacts, .. }: &Task) -> anyhow::Result<()> {
    for artifact in artifacts {
        let missing = artifact.missing.as_ref().map(|why| format!(" is missing: {why}")).unwrap_or_default();
        eprintln!("[artifact {}: {}{missing}]", artifact.number, artifact.path);
    }
    if state.status != TaskStatus::Completed {
        let why = state
            .code
            .iter()
            .map(ToString::to_string)
            .chain(state.message.clone())
            .collect::<Vec<_>>()
            .join(": ");
        bail!("the task is {}: {why}", state.status);
    }
    Ok(())
}
