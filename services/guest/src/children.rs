//! Starts processes, and reaps them and every orphan.

use std::{collections::HashMap, fs, io, process, sync::Arc, thread, time::Duration};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, WaitOptions, getpid, kill_process, set_child_subreaper, wait};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::oneshot,
};

/// The only caller of `wait`. A second would take exit codes that it had no use for.
#[derive(Clone, Default)]
pub struct Children(Arc<Mutex<HashMap<Pid, oneshot::Sender<i32>>>>);

impl Children {
    pub fn start_reaping() -> io::Result<Self> {
        set_child_subreaper(Some(getpid()))?;
        let (children, mut exits) = (Self::default(), signal(SignalKind::child())?);
        let reaper = children.clone();
        tokio::spawn(async move {
            while exits.recv().await.is_some() {
                reaper.reap();
            }
        });
        Ok(children)
    }

    /// Gives the process's id, and later its exit code as a shell would.
    pub fn spawn(&self, command: &mut process::Command) -> io::Result<(Pid, oneshot::Receiver<i32>)> {
        // Locked first, so that it cannot be reaped before it is listed.
        let mut waiting = self.0.lock();
        let (pid, (sender, code)) = (Pid::from_child(&command.spawn()?), oneshot::channel());
        waiting.insert(pid, sender);
        Ok((pid, code))
    }

    fn reap(&self) {
        let mut waiting = self.0.lock();
        while let Ok(Some((pid, status))) = wait(WaitOptions::NOHANG) {
            let code = status.exit_status().or(status.terminating_signal().map(|signal| 128 + signal));
            if let Some((sender, code)) = waiting.remove(&pid).zip(code) {
                let _ = sender.send(code);
            }
        }
    }
}

/// What `/proc` says of a process.
pub struct Process {
    pub pid: i32,
    pub name: String,
    pub parent: i32,
    pub group: i32,
}

/// Without zombies.
pub fn processes() -> Vec<Process> {
    let read = |entry: fs::DirEntry| {
        let pid = entry.file_name().to_str()?.parse().ok()?;
        let stat = fs::read(entry.path().join("stat")).ok()?;
        let stat = String::from_utf8_lossy(&stat);
        let (name, rest) = stat.split_once('(')?.1.rsplit_once(") ")?;
        let mut fields = rest.strip_prefix(|state| state != 'Z')?.split_whitespace().map(str::parse);
        Some(Process { pid, name: name.into(), parent: fields.next()?.ok()?, group: fields.next()?.ok()? })
    };
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(read).collect()
}

/// Orphans become our children, so these are all the sandbox's processes.
pub fn descendants() -> Vec<i32> {
    let (mut others, mut family) = (processes(), vec![getpid().as_raw_pid()]);
    let mut visited = 0;
    while let Some(&parent) = family.get(visited) {
        family.extend(others.extract_if(.., |process| process.parent == parent).map(|process| process.pid));
        visited += 1;
    }
    family.split_off(1)
}

pub fn kill_descendants() {
    /// One that hangs in the kernel must not keep the guest from ending.
    const MAX_ROUNDS: usize = 200;

    for _ in 0..MAX_ROUNDS {
        let living = descendants();
        if living.is_empty() {
            return;
        }
        for pid in living.into_iter().filter_map(Pid::from_raw) {
            let _ = kill_process(pid, Signal::KILL);
        }
        thread::sleep(Duration::from_millis(5));
    }
}
