//! The operator's command. Every service is linked in, so one install is enough.

mod commands;
mod exit;
pub mod stack;
mod up;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand, builder::PossibleValue};
use holdfast_service::Service;

use crate::commands::{
    apps, config, cp, doctor, exec, lobbies, log, logs, migrate, preview, revoke, run, sandbox, secrets,
    send, sessions, sweep, tail, tasks, templates, tenants, token, usage, webhooks,
};

/// The services that have no HTTP but their health routes, each with the section that has its `listen`.
pub const WORKERS: &[(Service, &str)] = &[
    (heartbeat::SERVICE, "heartbeat"),
    (log_keeper::SERVICE, "log"),
    (app_lifecycle::SERVICE, "apps"),
    (snapshot_controller::SERVICE, "sandboxes"),
    (orphan_sweeper::SERVICE, "sweeper"),
    (task_runner::SERVICE, "tasks"),
    (keepalive_manager::SERVICE, "lobbies"),
    (wolf_health::SERVICE, "wolf"),
];

#[derive(Parser)]
#[command(name = "holdfast", version, about = "Keeps long-lived sessions alive", after_help = exit::HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the whole stack on this machine, until interrupted
    Up(up::Args),
    /// End what `up` left running: its process sandboxes, and its processes if it was killed
    Down(up::down::Args),
    /// Run one service, against the servers that its settings name
    Serve {
        #[arg(value_parser = services().map(|service| PossibleValue::new(service.name).help(service.about)).collect::<Vec<_>>())]
        name: String,
        #[command(flatten)]
        args: holdfast_service::Args,
    },
    /// Make a token for a user
    Token(token::Args),
    /// Void a user's tokens, and close their links
    Revoke(revoke::Args),
    /// Set tenants' limits, keys and secrets, and suspend or erase them
    Tenants(tenants::Args),
    /// Print what tenants have used, as a table, JSON or CSV
    Usage(usage::Args),
    /// Subscribe to a tenant's events, and see and resend their deliveries
    Webhooks(webhooks::Args),
    /// List, create, inspect and delete sessions
    Sessions(sessions::Args),
    /// Print a session's events as they happen, through any restart
    Tail(tail::Args),
    /// Store an event in a session
    Send(send::Args),
    /// Register apps, and start, stop and message them in a session
    Apps(apps::Args),
    /// Give an agent a prompt, and print its answer as it comes
    Run(run::Args),
    /// List, inspect and cancel tasks, and download their artifacts
    Tasks(tasks::Args),
    /// Run a command in a session's sandbox, and exit with its code
    #[command(after_help = exec::EXIT_HELP)]
    Exec(exec::Args),
    /// Open a terminal in a session's sandbox; Ctrl-P Ctrl-Q leaves it running
    #[command(after_help = exec::EXIT_HELP)]
    Shell(exec::ShellArgs),
    /// Return to a terminal or a command
    #[command(after_help = exec::EXIT_HELP)]
    Attach(exec::AttachArgs),
    /// List a session's commands and terminals
    Ps(exec::ListArgs),
    /// Send a command a signal
    Kill(exec::KillArgs),
    /// Print the output of a sandbox's own command, or of one that was run in it
    Logs(logs::Args),
    /// Copy a file or a folder to or from a sandbox
    Cp(cp::Args),
    /// Print a link to a sandbox's port, or list and revoke those that there are
    Preview(preview::Args),
    /// Set and remove a session's secrets
    Secrets(secrets::Args),
    /// List the sandbox templates, and what each allows
    Templates(templates::Args),
    /// Say what keeps a session's sandbox awake, and when it will sleep
    Why(sandbox::WhyArgs),
    /// Pause, resume, snapshot, restart or delete a session's sandbox
    Sandbox(sandbox::Args),
    /// Show the Wolf hosts and the lobbies, reconcile their keepalives, and join viewers
    Lobbies(lobbies::Args),
    /// Settle orphaned sandboxes and remove leaked ones, now
    Sweep(sweep::Args),
    /// Print or check the settings in force: the defaults, the file and the environment
    Config(config::Args),
    /// Check a deployment, and say how to mend what is wrong
    Doctor(doctor::Args),
    /// Bring the database's schema up to date. Each service also does so as it starts
    Migrate(commands::Source),
    /// Copy the log out for a backup, or in from one
    Log(log::Args),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
}

fn services() -> impl Iterator<Item = Service> {
    [ws_gateway::SERVICE].into_iter().chain(WORKERS.iter().map(|(service, _)| *service))
}

pub fn main() -> ExitCode {
    match Cli::parse().command {
        Command::Serve { name, args } => services()
            .find(|service| service.name == name)
            .map_or(ExitCode::FAILURE, |service| service.serve(&args)),
        Command::Up(args) => run(up::run(args)),
        Command::Down(args) => run(up::down::run(args)),
        Command::Apps(args) => run(apps::run(args)),
        Command::Run(args) => run(run::run(args)),
        Command::Tasks(args) => run(tasks::run(args)),
        Command::Exec(args) => run(exec::run(args)),
        Command::Shell(args) => run(exec::shell(args)),
        Command::Attach(args) => run(exec::attach(args)),
        Command::Ps(args) => run(exec::list(args)),
        Command::Kill(args) => run(exec::kill(args)),
        Command::Logs(args) => run(logs::run(args)),
        Command::Cp(args) => run(cp::run(args)),
        Command::Preview(args) => run(preview::run(args)),
        Command::Secrets(args) => run(secrets::run(args)),
        Command::Templates(args) => run(templates::run(args)),
        Command::Why(args) => run(sandbox::why(args)),
        Command::Sandbox(args) => run(sandbox::run(args)),
        Command::Lobbies(args) => run(lobbies::run(args)),
        Command::Sweep(args) => run(sweep::run(args)),
        Command::Doctor(args) => run(doctor::run(args)),
        Command::Migrate(source) => run(migrate::run(source)),
        Command::Log(args) => run(log::run(args)),
        Command::Completions { shell } => run(async {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "holdfast", &mut script);
            commands::print(String::from_utf8_lossy(&script))
        }),
        Command::Revoke(args) => run(revoke::run(args)),
        Command::Config(args) => run(config::run(args)),
        Command::Token(args) => run(token::run(args)),
        Command::Tenants(args) => run(tenants::run(args)),
        Command::Usage(args) => run(usage::run(args)),
        Command::Webhooks(args) => run(webhooks::run(args)),
        Command::Sessions(args) => run(sessions::run(args)),
        Command::Tail(args) => run(tail::run(args)),
        Command::Send(args) => run(send::run(args)),
    }
}

fn run(command: impl Future<Output = anyhow::Result<()>>) -> ExitCode {
    let outcome = tokio::runtime::Builder::new_current_thread().enable_all().build().map(|runtime| {
        let outcome = runtime.block_on(command);
        // A read of standard input cannot be cancelled, so do not wait for it.
        runtime.shutdown_background();
        outcome
    });
    match outcome.unwrap_or_else(|error| Err(error.into())) {
        Ok(()) => ExitCode::SUCCESS,
        Err(ref error) if let Some(exit::Code(code)) = error.downcast_ref() => (*code).into(),
        // As in `holdfast tail | head`.
        Err(error)
            if error
                .downcast_ref()
                .is_some_and(|io: &std::io::Error| io.kind() == std::io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("holdfast: {error:#}");
            exit::code_for(&error).into()
        }
    }
}
