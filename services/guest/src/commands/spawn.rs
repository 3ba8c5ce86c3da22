//! Starts a command's process, on pipes or on a terminal.

use std::{
    env, io,
    os::unix::process::CommandExt,
    path::Path,
    process::{self, Stdio},
    sync::Arc,
};

use holdfast_guest_wire::{Start, variables};
use rustix::process::Pid;
use tokio::sync::oneshot;

use super::terminal::{self, ENTER_TERMINAL};
use crate::{
    children::Children,
    io::{Reader, Writer},
};

pub struct Spawned {
    /// It leads a process group.
    pub pid: Pid,
    pub exit_code: oneshot::Receiver<i32>,
    pub stdin: Option<Writer>,
    /// With a terminal, that.
    pub stdout: Arc<Reader>,
    pub stderr: Option<Reader>,
}

/// The error is the exit code and the words that a shell would give.
pub fn spawn(children: &Children, start: &Start) -> Result<Spawned, (i32, String)> {
    if let Some(cwd) = start.cwd.as_ref().filter(|cwd| !Path::new(cwd).is_dir()) {
        return Err((126, format!("holdfast: there is no folder {cwd:?} to run in\n")));
    }
    let args = if start.args.is_empty() { vec![shell()] } else { start.args.clone() };
    try_spawn(children, start, &args).map_err(|error| terminal::cannot_run(&args[0], &error))
}

fn try_spawn(children: &Children, start: &Start, args: &[String]) -> io::Result<Spawned> {
    let mut command;
    let (stdin, stdout, stderr) = if let Some(size) = start.terminal {
        let (ours, theirs) = terminal::open(size)?;
        command = process::Command::new("/proc/self/exe");
        command.arg(ENTER_TERMINAL).args(args).env("TERM", "xterm-256color");
        command.stdin(theirs.try_clone()?).stdout(theirs.try_clone()?).stderr(theirs);
        (Some(Writer::new(ours.try_clone()?)?), Arc::new(Reader::new(ours)?), None)
    } else {
        let ((stdout, their_stdout), (stderr, their_stderr)) = (io::pipe()?, io::pipe()?);
        command = process::Command::new(&args[0]);
        command
            .args(&args[1..])
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(their_stdout)
            .stderr(their_stderr);
        let mut stdin = None;
        if start.stdin.as_deref() != Some("") {
            let (theirs, ours) = io::pipe()?;
            command.stdin(theirs);
            stdin = Some(Writer::new(ours)?);
        }
        (stdin, Arc::new(Reader::new(stdout)?), Some(Reader::new(stderr)?))
    };
    for name in variables::ALL {
        command.env_remove(name);
    }
    if let Some(cwd) = &start.cwd {
        command.current_dir(cwd);
    }
    let (pid, exit_code) = children.spawn(command.envs(&start.env))?;
    Ok(Spawned { pid, exit_code, stdin, stdout, stderr })
}

fn shell() -> String {
    let mut shells = env::var("SHELL").into_iter().chain(["/bin/bash".into()]);
    shells.find(|path| Path::new(path).is_file()).unwrap_or_else(|| "/bin/sh".into())
}
