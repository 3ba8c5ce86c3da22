//! The guest: Holdfast's one program inside a sandbox.
//!
//! It runs the template's command, and ends when that does. Meanwhile it serves commands, terminals, files and ports
//! to whoever has its key. All that it knows is in its memory, so that a memory snapshot keeps it, and a connection
//! is only ever a view of it: any may be cut at any moment.

mod agent;
mod children;
mod commands;
mod files;
mod firewall;
mod io;
mod ports;
mod refusal;
mod routes;
mod server;
mod setup;
mod supervise;

use std::{env, process::ExitCode};

fn main() -> ExitCode {
    let args = Vec::from_iter(env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned()));
    let outcome = match args.split_first().map(|(job, rest)| (job.as_str(), rest)) {
        Some(("run", command)) => supervise::run(command),
        Some((commands::ENTER_TERMINAL, command)) => Ok(commands::enter_terminal(command)),
        Some(("survey", [names])) => firewall::survey(names).map(|()| 0),
        Some(("firewall", [rules])) => firewall::install(rules).map(|()| 0),
        _ => {
            Err(std::io::Error::other("Holdfast starts this program in its sandboxes; it has no use by hand"))
        }
    };
    outcome.map_or_else(
        |error| {
            eprintln!("holdfast-guest: {error}");
            ExitCode::FAILURE
        },
        |code| ExitCode::from(code as u8),
    )
}
