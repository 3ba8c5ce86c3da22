use std::{
    ffi::OsString,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::{Context, bail, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use holdfast_client::{Client, TaskUpdate};
use holdfast_protocol::{
    Name, SessionId, TaskId,
    api::NewSession,
    task::{Budget, MAX_PROMPT_FILE_BYTES, NewTask, PromptFile, Task, TaskStatus},
};
use holdfast_service::shutdown;
use tokio_util::task::AbortOnDropHandle;

use super::{
    Target, print,
    task_view::{TaskView, ask_at_terminal},
    text::argument_or_stdin,
};

#[derive(clap::Args)]
pub struct Args {
    /// What to ask, or - to read it from standard input
    #[arg(required_unless_present = "attach")]
    prompt: Option<OsString>,
    /// Follow a task that was started before, from the beginning of its answer
    #[arg(long, value_name = "TASK", conflicts_with_all = ["prompt", "session", "sandbox", "agent", "budget", "artifacts", "files", "model", "mode", "interrupt"])]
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
    /// A file or an image for the model to see
    #[arg(long = "file", value_name = "PATH")]
    files: Vec<PathBuf>,
    /// As the agent names it
    #[arg(long)]
    model: Option<Name>,
    /// As the agent names it, such as plan
    #[arg(long)]
    mode: Option<Name>,
    /// Cancel the session's earlier tasks, rather than wait behind them
    #[arg(long, requires = "session")]
    interrupt: bool,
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
    Args {
        prompt,
        attach,
        session,
        sandbox,
        agent,
        budget,
        artifacts,
        files,
        model,
        mode,
        interrupt,
        json,
        target,
    }: Args,
) -> anyhow::Result<()> {
    let client = target.client()?;
    // Before Ctrl-C is caught, so that it still ends a wait for input.
    let prompt = argument_or_stdin(&prompt.unwrap_or_default()).await?;
    let interrupted = shutdown::on_signal()?;
    let id = match attach {
        Some(id) => id,
        None => {
            let files = files.iter().map(|path| read_file(path)).collect::<anyhow::Result<_>>()?;
            let request =
                NewTask { prompt, agent, budget: Some(budget), artifacts, files, model, mode, interrupt };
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

fn read_file(path: &Path) -> anyhow::Result<PromptFile> {
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(MAX_PROMPT_FILE_BYTES as u64 + 1).read_to_end(&mut bytes));
    ensure!(
        read.with_context(|| format!("cannot read {}", path.display()))? <= MAX_PROMPT_FILE_BYTES,
        "{} is over {MAX_PROMPT_FILE_BYTES} bytes",
        path.display()
    );
    let media_type = match path.extension().unwrap_or_default().to_string_lossy().to_lowercase().as_str() {
        kind @ ("png" | "gif" | "webp" | "jpeg") => format!("image/{kind}"),
        "jpg" => "image/jpeg".into(),
        "pdf" => "application/pdf".into(),
        _ if str::from_utf8(&bytes).is_ok() => "text/plain".into(),
        _ => "application/octet-stream".into(),
    };
    Ok(PromptFile {
        name: path.file_name().unwrap_or_default().to_string_lossy().parse()?,
        media_type,
        data: BASE64_STANDARD.encode(bytes),
    })
}

async fn follow(client: &Client, id: TaskId, json: bool) -> anyhow::Result<()> {
    let (mut follower, mut view) = (client.follow_task(id), TaskView::default());
    // Dropped when the task moves on, as it does if someone answers elsewhere.
    let mut _asking = None;
    while let Some(update) = follower.next().await? {
        match update {
            TaskUpdate::Text(_) if json => {}
            TaskUpdate::Input(input) => {
                view.input(id, &input);
                _asking =
                    Some(AbortOnDropHandle::new(tokio::spawn(ask_at_terminal(client.clone(), id, input))));
            }
            TaskUpdate::Ended(task) => {
                view.finish()?;
                if json {
                    print(holdfast_protocol::to_json(&task))?;
                }
                return conclude(&task);
            }
            update => {
                _asking
                    .take_if(|_| matches!(&update, TaskUpdate::State(state) if state.waiting_for.is_none()));
                view.show(update)?;
            }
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
