//! The guest's own life: from its start to the end of the template's command.

use std::{
    env, fs,
    io::{self, Write},
    net::Ipv4Addr,
    path::PathBuf,
    process,
    sync::Arc,
    time::Duration,
};

use holdfast_guest_wire::{Failure, OUT_OF_MEMORY_LINE, STARTED_LINE, Step, variables};
use rustix::process::Signal;
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
};

use crate::{
    children::{self, Children},
    commands::{Command, Commands},
    files::Workspace,
    routes,
    server::{self, Guest},
    setup::Setup,
};

/// Each transfer of files has one.
const MAX_THREADS: usize = 64;

/// Returns the exit code of `command`.
pub fn run(command: &[String]) -> io::Result<i32> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_all().max_blocking_threads(MAX_THREADS).thread_keep_alive(Duration::from_secs(1));
    let runtime = runtime.build()?;
    let outcome = runtime.block_on(supervise(command));
    runtime.shutdown_background();
    // The kernel does this for process 1.
    if process::id() != 1 {
        children::kill_descendants();
    }
    outcome
}

async fn supervise(command: &[String]) -> io::Result<i32> {
    let setting = |name| env::var(name).ok().filter(|value| !value.is_empty());
    let required = |name| setting(name).ok_or_else(|| io::Error::other(format!("{name} is not set")));
    let exit_file = setting(variables::EXIT_FILE).map(PathBuf::from);
    let shares_machine = exit_file.is_some();
    let address = if shares_machine { Ipv4Addr::LOCALHOST } else { Ipv4Addr::UNSPECIFIED };
    let port: u16 = required(variables::PORT)?.parse().map_err(io::Error::other)?;
    let _ = io::stderr().write_all(STARTED_LINE.as_bytes());
    let (listener, earlier_kills) = (TcpListener::bind((address, port)).await?, out_of_memory_kills());

    if !shares_machine {
        let _ = routes::announce();
    }
    let guest = Arc::new(Guest {
        key: required(variables::KEY)?,
        port,
        shares_machine,
        commands: Commands::new(Children::start_reaping()?)?,
        workspace: Workspace::open()?,
        agent: Default::default(),
        setup: Setup::new(command, setting(variables::AWAITS_SETUP).is_some()),
    });
    tokio::spawn(server::serve(listener, guest.clone()));

    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut next_signal = async || {
        tokio::select! {
            _ = terminate.recv() => Signal::TERM,
            _ = interrupt.recv() => Signal::INT,
        }
    };
    let main: Arc<Command> = tokio::select! {
        main = guest.setup.run(&guest.commands) => main,
        signal = next_signal() => return Ok(128 + signal.as_raw()),
    };
    let code = loop {
        tokio::select! {
            code = main.exit_code() => break code,
            signal = next_signal() => main.signal(signal),
        }
    };
    if !shares_machine && code == 128 + Signal::KILL.as_raw() && out_of_memory_kills() > earlier_kills {
        let _ = io::stderr().write_all(OUT_OF_MEMORY_LINE.as_bytes());
    }
    if let Some(path) = exit_file {
        let failure = Failure { step: Step::Command, code, output: main.last_output() };
        fs::write(path, serde_json::to_vec(&failure)?)?;
    }
    Ok(code)
}

/// In the sandbox's cgroup, of either version.
fn out_of_memory_kills() -> Option<u64> {
    let counts = fs::read_to_string("/sys/fs/cgroup/memory.events")
        .or_else(|_| fs::read_to_string("/sys/fs/cgroup/memory/memory.oom_control"));
    counts.ok()?.lines().find_map(|line| line.strip_prefix("oom_kill ")?.parse().ok())
}
