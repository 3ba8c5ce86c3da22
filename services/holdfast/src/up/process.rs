//! Starts processes so that a later `up` can find them for certain.
//!
//! Each process gets a locked file as its standard input, and its id is written there before the program
//! starts. The lock lasts exactly as long as the process or any fork of it. So a locked file names a
//! process of ours, never a stranger with a recycled id, and a free one proves that it is all gone.

use std::{
    env,
    ffi::{OsStr, OsString},
    fs::{self, File, TryLockError},
    io,
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use anyhow::{Context, bail};
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::{
    process::{Child, Command},
    time::Instant,
};

use super::folder::{Folder, remove_if_there};

/// Gateways take up to `gateway.drain`; after this, asking turns to killing.
pub const STOP_TIMEOUT: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(20);
const ROTATE_LOG_AT: u64 = 64 << 20;

/// Processes are stopped in this order, so each can finish its work with those behind it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tier {
    Edge,
    Worker,
    Server,
}

#[derive(Clone)]
pub struct Spec {
    pub name: &'static str,
    pub tier: Tier,
    command: Vec<OsString>,
    env: Vec<(String, OsString)>,
    /// A file that the program leaves when it is killed, and that would keep it from starting.
    pub leftover: Option<PathBuf>,
    pub other_user: Option<OtherUser>,
}

/// For a program that refuses to run as root.
#[derive(Clone)]
pub struct OtherUser {
    pub uid: u32,
    pub gid: u32,
    /// The user may have no right to the folders above this one, so it is open as [`OtherUser::HOME`].
    pub home: PathBuf,
}

impl OtherUser {
    pub const HOME: &str = "/proc/self/fd/9";
}

impl Spec {
    pub fn new(name: &'static str, tier: Tier, program: impl Into<OsString>) -> Self {
        Self { name, tier, command: vec![program.into()], env: Vec::new(), leftover: None, other_user: None }
    }

    pub fn args(mut self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        self.command.extend(args.into_iter().map(|arg| arg.as_ref().to_owned()));
        self
    }

    pub fn env(mut self, name: impl Into<String>, value: impl Into<OsString>) -> Self {
        self.env.push((name.into(), value.into()));
        self
    }
}

/// The place of one process in the stack, such as `ws-gateway-2`.
#[derive(Clone)]
pub struct Slot {
    pub label: String,
    pid_file: PathBuf,
    pub log: PathBuf,
}

impl Slot {
    pub fn new(run: &Path, logs: &Path, label: String) -> Self {
        Self { pid_file: run.join(format!("{label}.pid")), log: logs.join(format!("{label}.log")), label }
    }

    /// First waits for the forks of the slot's last process, as Postgres needs.
    pub async fn spawn(&self, spec: &Spec) -> anyhow::Result<Child> {
        let pid_file = lock_within(&self.pid_file, STOP_TIMEOUT).await?;
        let pid_file = pid_file.with_context(|| format!("the last {} has not ended", self.label))?;
        pid_file.set_len(0)?;
        spec.leftover.as_deref().map(remove_if_there).transpose()?;
        if fs::metadata(&self.log).is_ok_and(|log| log.len() > ROTATE_LOG_AT) {
            fs::rename(&self.log, self.log.with_extension("log.1"))?;
        }
        let log = File::options().create(true).append(true).open(&self.log)?;

        let mut command = Command::new("/bin/sh");
        // In a group of its own, so that Ctrl-C reaches only `up`, which then stops all in order.
        command
            .stdin(pid_file)
            .stderr(log)
            .stdout(Stdio::null())
            .process_group(0)
            .envs(spec.env.iter().cloned());
        if let Some(user) = &spec.other_user {
            command.uid(user.uid).gid(user.gid).current_dir("/").stdout(File::open(&user.home)?);
        }
        command.args(["-c", r#"echo $$ >&0 && exec "$@" 9<&1 >&2"#, "sh"]).args(&spec.command);
        command.spawn().with_context(|| format!("cannot start {}", self.label))
    }

    /// The end of its log, for an error message.
    pub fn last_words(&self) -> String {
        let log = String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned();
        let lines: Vec<&str> = log.lines().collect();
        format!("{} ends:\n{}", self.log.display(), lines[lines.len().saturating_sub(10)..].join("\n"))
    }
}

/// SIGINT is the signal that every one of our programs takes as "finish up and go".
pub fn ask_to_stop(pid: u32) {
    signal_group(pid, Signal::INT);
    signal_group(pid, Signal::CONT);
}

pub fn kill(pid: u32) {
    signal_group(pid, Signal::KILL);
}

fn signal_group(pid: u32, signal: Signal) {
    // Group 1 would mean every process.
    if let Some(pid) = i32::try_from(pid).ok().filter(|&pid| pid > 1).and_then(Pid::from_raw) {
        let _ = kill_process_group(pid, signal);
    }
}

/// Ends whatever a killed `up` left running in this folder.
pub async fn end_strays(folder: &Folder) -> anyhow::Result<()> {
    let mut strays = Vec::new();
    for entry in fs::read_dir(folder.run())? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "pid") {
            strays.push(end_stray(path));
        }
    }
    futures_util::future::try_join_all(strays).await.map(drop)
}

async fn end_stray(pid_file: PathBuf) -> anyhow::Result<()> {
    // The first wait lets a process that was only just started write its id.
    let steps: [(fn(u32), Duration); 3] =
        [(drop, POLL), (ask_to_stop, Duration::from_secs(10)), (kill, STOP_TIMEOUT)];
    for (step, wait) in steps {
        if let Ok(pid) = fs::read_to_string(&pid_file)?.trim().parse() {
            step(pid);
        }
        if lock_within(&pid_file, wait).await?.is_some() {
            return Ok(fs::remove_file(pid_file)?);
        }
    }
    bail!("the process named in {} will not end", pid_file.display())
}

async fn lock_within(path: &Path, wait: Duration) -> io::Result<Option<File>> {
    let file = File::options().create(true).truncate(false).read(true).write(true).open(path)?;
    let deadline = Instant::now() + wait;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(Some(file)),
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => tokio::time::sleep(POLL).await,
            Err(TryLockError::WouldBlock) => return Ok(None),
            Err(TryLockError::Error(error)) => return Err(error),
        }
    }
}

/// Debian puts nats-server in `/usr/sbin`, which is not on an ordinary user's `PATH`.
pub fn find_program(program: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let folders = env::split_paths(&path).chain(["/usr/local/sbin", "/usr/sbin"].map(PathBuf::from));
    folders.map(|folder| folder.join(program)).find(|candidate| candidate.is_file())
}
