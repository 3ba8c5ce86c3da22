//! A sandbox's processes: one Unix session, led by its guest or its command, and all that descends from that.
//!
//! A bare process group would not do. The kernel sends SIGHUP to a stopped group that loses its parent,
//! so the caller's death would kill every frozen sandbox.
//!
//! Each start is recorded in a symlink, `run.N`, whose text identifies the leader. The leader makes the
//! link itself before it runs the command. So there is no instant at which the caller's death leaves
//! processes unrecorded, and of two rival starts only one gets to run.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::{fs, io};

use holdfast_sandbox::{Error, Result};
use procfs::process::{FDTarget, Process, Stat};
use procfs::{FromRead, ProcError};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};

use super::{Deadline, Doing, if_present, names_in};

/// Takes the link's path, the boot id and the command. It sets no variable, lest it change the sandbox's.
/// The link is looked at again because `terminate` moves the folder and then reads the links: one of
/// the two must see the other.
const LAUNCHER: &str = r#"
command -v -- "$3" >/dev/null || exit 127
command -p ln -s "$2 $(command -p cat /proc/$$/stat)" "$1" && [ -L "$1" ] || exit 1
shift 2
unset PWD OLDPWD
exec "$@"
"#;
const NO_SUCH_COMMAND: i32 = 127;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leader {
    Running,
    Stopped,
    Gone,
}

#[derive(Debug)]
pub struct Session {
    folder: PathBuf,
    run: u64,
    /// The leader's pid, which is also the session's id.
    id: i32,
    /// Pids are recycled, but not within one clock tick of one boot.
    started_at_tick: u64,
    is_of_this_boot: bool,
}

impl Session {
    pub fn output(folder: &Path) -> PathBuf {
        folder.join("output.log")
    }

    /// The most recent start of the sandbox in `folder`, alive or not.
    pub fn latest(folder: &Path) -> Result<Option<Self>> {
        let runs = names_in(folder)?.into_iter().filter_map(|name| name.strip_prefix("run.")?.parse().ok());
        let Some(run) = runs.max() else { return Ok(None) };
        let link = run_link(folder, run);
        let Some(text) = if_present(fs::read_link(&link)).doing("reading a run's link")? else {
            return Ok(None);
        };

        let damaged = || Error::Failed(format!("{} is damaged", link.display()));
        let (boot, stat) = text.to_str().and_then(|text| text.split_once(' ')).ok_or_else(damaged)?;
        let stat = Stat::from_read(stat.as_bytes()).map_err(|_| damaged())?;
        Ok(Some(Self {
            folder: folder.into(),
            run,
            id: stat.pid,
            started_at_tick: stat.starttime,
            is_of_this_boot: boot == boot_id()?,
        }))
    }

    /// Starts the run after `previous`, and returns once this call or a rival has recorded it.
    pub fn launch(
        folder: &Path,
        previous: Option<&Self>,
        command: &[String],
        env: &BTreeMap<String, OsString>,
        workspace: &Path,
        deadline: Deadline,
    ) -> Result<()> {
        let link = run_link(folder, previous.map_or(1, |session| session.run.saturating_add(1)));
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::APPEND | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let output = rustix::fs::open(Self::output(folder), flags, Mode::RUSR | Mode::WUSR)
            .doing("opening the output")?;
        let mut launcher = tokio::process::Command::new(find_setsid()?)
            .args(["/bin/sh", "-c", LAUNCHER, "holdfast-sandbox"])
            .arg(&link)
            .arg(boot_id()?)
            .args(command)
            .env_clear()
            .envs(env)
            .current_dir(workspace)
            .stdin(Stdio::null())
            .stdout(output.try_clone().doing("opening the output")?)
            .stderr(output)
            .spawn()
            .doing("starting the command")?;

        let mut await_link = || loop {
            let exit = launcher.try_wait().doing("waiting for the command")?;
            match exit {
                _ if link.is_symlink() => return Ok(()),
                Some(exit) if exit.code() == Some(NO_SUCH_COMMAND) => {
                    let program = command.first().map_or("", String::as_str);
                    return Err(Error::Invalid(format!("there is no program {program:?}")));
                }
                Some(exit) => {
                    return Err(Error::Failed(format!("the command could not be launched ({exit})")));
                }
                None => deadline.pause()?,
            }
        };
        let outcome = await_link();
        // It is our child for as long as we live, so it is ours to reap.
        tokio::spawn(async move { launcher.wait().await });
        outcome
    }

    pub fn kill_latest(folder: &Path, deadline: Deadline) -> Result<()> {
        Self::latest(folder)?.map_or(Ok(()), |session| session.kill(deadline))
    }

    pub fn leader(&self) -> Result<Leader> {
        Ok(match stat_of(self.id)? {
            Some(stat) if !self.is_leader(&stat) || is_dead(&stat) => Leader::Gone,
            Some(stat) if is_stopped(&stat) => Leader::Stopped,
            Some(_) => Leader::Running,
            None => Leader::Gone,
        })
    }

    /// Returns once every process has stopped, those forked meanwhile included.
    pub fn stop(&self, deadline: Deadline) -> Result<()> {
        let mut signalled = BTreeSet::new();
        loop {
            let mut members = self.members()?;
            // A parent that waits in `vfork` for a stopped child cannot stop, but cannot run either.
            let is_held =
                |stat: &Stat| stat.pid != self.id && stat.state == 'D' && signalled.contains(&stat.pid);
            members.retain(|stat| !is_stopped(stat) && !is_held(stat));
            if members.is_empty() {
                return Ok(());
            }
            // The leader stops first and continues last, so work left half done reads as frozen. It may
            // be such a parent too, so the others wait until it has stopped.
            // Likewise any parent before its children, or a shell would see its job stop and take the terminal.
            let running = BTreeSet::from_iter(members.iter().map(|stat| stat.pid));
            let is_next = |stat: &&Stat| {
                if running.contains(&self.id) { stat.pid == self.id } else { !running.contains(&stat.ppid) }
            };
            for stat in members.iter().filter(is_next) {
                signal(stat, Signal::STOP)?;
                signalled.insert(stat.pid);
            }
            deadline.pause()?;
        }
    }

    pub fn resume(&self) -> Result<()> {
        let mut members = self.members()?;
        members.reverse();
        members.sort_by_key(|stat| stat.pid == self.id);
        members.iter().try_for_each(|stat| signal(stat, Signal::CONT))
    }

    /// Returns once every process has died.
    pub fn kill(&self, deadline: Deadline) -> Result<()> {
        let mut members = self.members()?;
        while !members.is_empty() {
            // The leader goes last, since those that have left its session are found through it.
            let is_spared = |stat: &Stat| stat.pid == self.id && members.len() > 1;
            for stat in &members {
                signal(stat, if is_spared(stat) { Signal::STOP } else { Signal::KILL })?;
            }
            deadline.pause()?;
            members = self.members()?;
        }
        Ok(())
    }

    /// The living processes of this session, and never those of a later one that was given its id. Parents come
    /// before their children.
    fn members(&self) -> Result<Vec<Stat>> {
        if !self.is_of_this_boot {
            return Ok(Vec::new());
        }
        let (mut members, mut others) = (Vec::new(), Vec::new());
        let mut is_ours = false;
        for process in procfs::process::all_processes().map_err(unreadable)? {
            let Some(process) = if_visible(process)? else { continue };
            let Some(stat) = if_visible(process.stat())? else { continue };
            if stat.session != self.id {
                others.push(stat);
                continue;
            }
            // An id is not recycled while any member lives, so checking one member checks them all.
            if stat.pid != self.id {
                is_ours = is_ours || self.works_in_folder(&process);
            } else if self.is_leader(&stat) {
                is_ours = true;
            } else {
                return Ok(Vec::new());
            }
            members.push(stat);
        }
        let in_session = BTreeSet::from_iter(members.iter().map(|stat| stat.pid));
        others.extend(members.extract_if(.., |stat| in_session.contains(&stat.ppid)));
        let mut visited = 0;
        while let Some(parent) = members.get(visited).map(|stat| stat.pid) {
            members.extend(others.extract_if(.., |stat| stat.ppid == parent));
            visited += 1;
        }
        members.retain(|stat| is_ours && !is_dead(stat));
        Ok(members)
    }

    fn is_leader(&self, stat: &Stat) -> bool {
        self.is_of_this_boot && stat.starttime == self.started_at_tick
    }

    fn works_in_folder(&self, process: &Process) -> bool {
        let outputs = [1, 2].into_iter().filter_map(|fd| match process.fd_from_fd(fd).ok()?.target {
            FDTarget::Path(path) => Some(path),
            _ => None,
        });
        process.cwd().into_iter().chain(outputs).any(|path| path.starts_with(&self.folder))
    }
}

/// Signals that very process, however long ago it was seen: a pidfd cannot come to mean another.
fn signal(seen: &Stat, signal: Signal) -> Result<()> {
    let Some(pid) = Pid::from_raw(seen.pid) else { return Ok(()) };
    let sent = match pidfd_open(pid, PidfdFlags::empty()) {
        Ok(_) if stat_of(seen.pid)?.is_none_or(|now| now.starttime != seen.starttime) => Ok(()),
        Ok(pidfd) => pidfd_send_signal(pidfd, signal),
        Err(error) => Err(error),
    };
    match sent {
        // By now the pid names nothing, or a thread of some other process.
        Err(Errno::SRCH | Errno::INVAL | Errno::NOENT) => Ok(()),
        other => other.doing(format_args!("signalling process {}", seen.pid)),
    }
}

/// Zombies count as dead, since some inits never reap them. A main thread that has ended before the
/// others looks like one, but is not.
fn is_dead(stat: &Stat) -> bool {
    matches!(stat.state, 'Z' | 'X') && stat.num_threads <= 1
}

fn is_stopped(stat: &Stat) -> bool {
    matches!(stat.state, 'T' | 't')
}

fn stat_of(pid: i32) -> Result<Option<Stat>> {
    if_visible(Process::new(pid).and_then(|process| process.stat()))
}

/// A process that has just ended, or is hidden from us, is not one of ours. Other errors prove nothing.
fn if_visible<T>(result: Result<T, ProcError>) -> Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(ProcError::NotFound(_) | ProcError::PermissionDenied(_) | ProcError::Incomplete(_)) => Ok(None),
        Err(ProcError::Io(error, _)) if Errno::from_io_error(&error) == Some(Errno::SRCH) => Ok(None),
        Err(error) => Err(unreadable(error)),
    }
}

fn unreadable(error: ProcError) -> Error {
    Error::Unavailable(format!("reading /proc: {error}"))
}

fn boot_id() -> Result<String> {
    procfs::sys::kernel::random::boot_id().map(|id| id.trim().to_owned()).map_err(unreadable)
}

fn run_link(folder: &Path, run: u64) -> PathBuf {
    folder.join(format!("run.{run}"))
}

/// Looks on our own `PATH`, since the spec may give the sandbox another.
fn find_setsid() -> Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut candidates =
        std::env::split_paths(&path).chain(["/usr/bin".into()]).map(|folder| folder.join("setsid"));
    let found = candidates.find(|program| program.is_absolute() && program.is_file());
    found.ok_or(io::ErrorKind::NotFound).doing("looking for setsid, which util-linux provides")
}
