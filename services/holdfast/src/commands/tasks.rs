use std::io::Write;

use clap::Subcommand;
use holdfast_protocol::{
    Name, SessionId, TaskId,
    task::{AllTasksQuery, NewAnswer, Task, TaskQuery, Turn, TurnQuery},
    to_json,
};

use super::{
    Target, print,
    table::{show, time},
    task_view::printable,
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
    /// List a session's latest tasks, or those of all that the token reaches
    List {
        session: Option<SessionId>,
        #[arg(long, conflicts_with = "session")]
        tenant: Option<Name>,
        #[arg(long, conflicts_with = "session")]
        user: Option<Name>,
        /// Only those with no outcome yet
        #[arg(long)]
        pending: bool,
    },
    /// Show one task; with --json, its output too
    Show { task: TaskId },
    /// Cancel a task, unless it has an outcome
    Cancel { task: TaskId },
    /// Answer what a task waits for
    Answer {
        task: TaskId,
        /// The id of its `waiting_for`
        input: String,
        /// The id of one of its options
        #[arg(required_unless_present = "text")]
        option: Option<String>,
        /// Your own words, in place of an option
        #[arg(long, conflicts_with = "option")]
        text: Option<String>,
    },
    /// Print a session's latest turns, oldest first; with --json, their tools and reasoning too
    Turns { session: SessionId },
    /// Write one of a task's artifacts to standard output
    Artifact { task: TaskId, number: u32 },
}

pub async fn run(Args { verb, json, target }: Args) -> anyhow::Result<()> {
    let client = target.client()?;
    let tasks = match verb {
        Verb::List { session: Some(session), pending, .. } => {
            client.tasks(session, &TaskQuery { pending, ..TaskQuery::default() }).await?.tasks
        }
        Verb::List { session: None, tenant, user, pending } => {
            client
                .all_tasks(&AllTasksQuery { tenant, user, pending, ..AllTasksQuery::default() })
                .await?
                .tasks
        }
        Verb::Show { task } => vec![client.task(task).await?],
        Verb::Cancel { task } => vec![client.cancel_task(task).await?],
        Verb::Answer { task, input, option, text } => {
            vec![client.answer_input(task, &input, &NewAnswer { option, text }).await?]
        }
        Verb::Turns { session } => {
            let describe = |turn: &Turn| match json {
                true => to_json(turn),
                false => printable(&format!("> {}\n\n{}\n", turn.prompt.replace('\n', "\n> "), turn.output)),
            };
            return client
                .turns(session, &TurnQuery::default())
                .await?
                .turns
                .iter()
                .rev()
                .map(describe)
                .try_for_each(print);
        }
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
                .or(state.code.map(|code| code.to_string()))
                .or(state.waiting_for.as_ref().map(|input| format!("waits for input {}", input.id)))
                .or(state.paused.then(|| "paused".into()));
            let status = format!(
                "{}{}",
                state.status,
                detail.map(|detail| format!(" ({detail})")).unwrap_or_default()
            );
            [state.id.to_string(), lane.clone(), time(*created_at), artifacts.len().to_string(), status]
        },
    )
}
