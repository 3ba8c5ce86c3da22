//! `exec`, `shell`, `attach`, `ps` and `kill`.

use std::{future::pending, io, time::Duration};

use anyhow::{bail, ensure};
use holdfast_client::Client;
use holdfast_protocol::{
    CommandId, SessionId,
    command::{CommandQuery, CommandState, CommandStatus, NewCommand, OutputQuery, Signal},
};
use tokio::signal::unix::{SignalKind, signal};

use super::{
    Target,
    pairs::{Pair, variable},
    print,
    progress::waiting,
    table::{show, time},
    terminal::{self, RawMode},
};
use crate::exit::Code;

pub const EXIT_HELP: &str = "\
Exit codes:
  that of the command, which is 128 and the number of a fatal signal, or
  124  it was killed at its timeout
  125  Holdfast failed, or the command or some of its output was lost
  126  it cannot be run
  127  there is no such program";
const TIMED_OUT: u8 = 124;
const OURS: u8 = 125;

#[derive(clap::Args)]
pub struct Args {
    session: SessionId,
    /// The program and its arguments; for a pipeline, sh -c '…'
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<String>,
    /// Pass standard input on
    #[arg(short, long, visible_alias = "stdin")]
    interactive: bool,
    /// Run it on a terminal
    #[arg(short, long)]
    tty: bool,
    /// Print its id, and leave it running
    #[arg(short, long)]
    detach: bool,
    /// Let the sandbox sleep while it runs, as for a dev server
    #[arg(long)]
    no_hold: bool,
    /// Kill it after this long, such as 10m
    #[arg(long, value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    #[command(flatten)]
    place: Place,
}

#[derive(clap::Args)]
pub struct ShellArgs {
    session: SessionId,
    #[command(flatten)]
    place: Place,
}

#[derive(clap::Args)]
struct Place {
    /// Where to run it [default: the workspace]
    #[arg(short, long, value_name = "FOLDER")]
    workdir: Option<String>,
    /// Set a variable; a name alone takes its value from here
    #[arg(short, long, value_name = "NAME[=VALUE]", value_parser = variable)]
    env: Vec<Pair>,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct AttachArgs {
    session: SessionId,
    command: CommandId,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct ListArgs {
    session: SessionId,
    /// Also the latest that have ended
    #[arg(short, long)]
    all: bool,
    /// Print JSON, an object to a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct KillArgs {
    #[command(flatten)]
    which: AttachArgs,
    /// HUP, INT, QUIT, KILL, USR1, USR2, TERM, CONT or STOP
    #[arg(short, long, default_value = "KILL", value_parser = parse_signal)]
    signal: Signal,
}

fn parse_signal(text: &str) -> Result<Signal, &'static str> {
    let name = text.to_uppercase();
    let is_meant = |signal: &Signal| {
        signal.as_str() == name.trim_start_matches("SIG") || signal.number().to_string() == name
    };
    Signal::ALL.iter().copied().find(is_meant).ok_or("see --help for the signals")
}

pub async fn run(
    Args { session, command, interactive, tty, detach, no_hold, timeout, place }: Args,
) -> anyhow::Result<()> {
    let stdin = (!interactive && !tty).then(String::new);
    let request =
        NewCommand { args: command, tty, stdin, timeout, hold: Some(!no_hold), ..NewCommand::default() };
    with_own_code(start(session, request, place, interactive, detach).await)
}

pub async fn shell(ShellArgs { session, place }: ShellArgs) -> anyhow::Result<()> {
    with_own_code(start(session, NewCommand { tty: true, ..NewCommand::default() }, place, true, false).await)
}

pub async fn attach(AttachArgs { session, command, target }: AttachArgs) -> anyhow::Result<()> {
    let attach = async {
        let (client, no_output) = (target.client()?, OutputQuery { offset: Some(u64::MAX), encoding: None });
        let state =
            waiting("Waiting for the sandbox", client.command(session, command, &no_output)).await?.state;
        join(&client, session, &state, None, true).await
    };
    with_own_code(attach.await)
}

pub async fn list(ListArgs { session, all, json, target }: ListArgs) -> anyhow::Result<()> {
    let query = CommandQuery { status: (!all).then_some(CommandStatus::Running), ..CommandQuery::default() };
    let page = target.client()?.commands(session, &query).await?;
    show(&page.commands, json, ["COMMAND", "STATUS", "STARTED", "BY", "RUNS"], |it| {
        let status = it.exit_code.map_or(it.status.to_string(), |code| format!("exited ({code})"));
        let runs = if it.run.is_empty() { "(a shell)".into() } else { it.run.replace(char::is_control, " ") };
        [it.id.to_string(), status, time(it.started_at), it.by.to_string(), runs.chars().take(60).collect()]
    })
}

pub async fn kill(
    KillArgs { which: AttachArgs { session, command, target }, signal }: KillArgs,
) -> anyhow::Result<()> {
    Ok(target.client()?.signal_command(session, command, signal).await?)
}

async fn start(
    session: SessionId,
    request: NewCommand,
    place: Place,
    passes_input: bool,
    detach: bool,
) -> anyhow::Result<()> {
    let client = place.target.client()?;
    let request = NewCommand {
        cwd: place.workdir,
        env: place.env.into_iter().collect(),
        size: terminal::size().filter(|_| request.tty),
        background: true,
        wait_for_reader: !detach,
        ..request
    };
    let state = waiting("Waiting for the sandbox", client.run_command(session, &request)).await?.state;
    if detach { print(state.id) } else { join(&client, session, &state, Some(0), passes_input).await }
}

async fn join(
    client: &Client,
    session: SessionId,
    state: &CommandState,
    offset: Option<u64>,
    passes_input: bool,
) -> anyhow::Result<()> {
    let attachment = client.attach(session, state.id, offset);
    let (input, raw_mode) = (attachment.input(), (state.tty && passes_input).then(RawMode::enter));
    let detached = async {
        if passes_input && terminal::pass_input(input.clone(), state.tty).await? {
            anyhow::Ok(())
        } else {
            pending().await
        }
    };
    let ended = tokio::select! {
        ended = terminal::follow(attachment) => Some(ended?),
        detached = detached => detached.map(|()| None)?,
        failed = terminal::pass_sizes(input.clone()), if state.tty => return failed,
        failed = pass_signals(client, session, state.id) => return failed,
    };
    drop(raw_mode);
    let Some((end, is_whole)) = ended else {
        eprintln!("\nIt is still running: holdfast attach {session} {}", state.id);
        return Ok(());
    };
    let Some(code) = end.exit_code else {
        bail!("the command was lost: the sandbox's processes were ended under it")
    };
    if end.timed_out {
        eprintln!("holdfast: the command was killed at its timeout");
        bail!(Code(TIMED_OUT));
    }
    ensure!(code == 0, Code(u8::try_from(code).unwrap_or(u8::MAX)));
    // A script must not take part of the output for all of it.
    ensure!(is_whole || state.tty || offset.is_none(), "some of the command's output was lost");
    Ok(())
}

/// The first goes to the command. The second is for someone whose command takes no notice.
async fn pass_signals(client: &Client, session: SessionId, id: CommandId) -> anyhow::Result<()> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let mut next = async || {
        tokio::select! {
            _ = interrupt.recv() => Signal::Interrupt,
            _ = terminate.recv() => Signal::Terminate,
        }
    };
    let first = next().await;
    let pass_on = async {
        let _ = client.signal_command(session, id, first).await;
        pending().await
    };
    let second = tokio::select! {
        second = next() => second,
        never = pass_on => never,
    };
    eprintln!("\nIt may still be running: holdfast kill {session} {id}");
    bail!(Code(128 + second.number() as u8))
}

/// The usual codes could be taken for the command's.
fn with_own_code(outcome: anyhow::Result<()>) -> anyhow::Result<()> {
    outcome.map_err(|error| {
        let is_closed_pipe =
            error.downcast_ref().is_some_and(|io: &io::Error| io.kind() == io::ErrorKind::BrokenPipe);
        if error.is::<Code>() || is_closed_pipe {
            return error;
        }
        eprintln!("holdfast: {error:#}");
        Code(OURS).into()
    })
}
