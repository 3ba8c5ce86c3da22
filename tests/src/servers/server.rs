//! What the three servers share: a folder, a port, and a process that can be killed and started again.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use tempfile::TempDir;

use crate::{Process, Signal, free_port, until};

/// A temporary folder, which is kept if the test fails.
pub struct Folder(TempDir);

impl Folder {
    pub fn new(name: &str) -> Self {
        let folder = TempDir::with_prefix(format!("holdfast-{name}-")).unwrap();
        // Postgres may run as another user.
        fs::set_permissions(&folder, Permissions::from_mode(0o711)).unwrap();
        Self(folder)
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// A name that no earlier run of the program has taken, so that a restart overwrites no log.
    pub(super) fn next_log(&self, name: &str) -> PathBuf {
        (1..).map(|run| self.path().join(format!("{name}-{run}.log"))).find(|log| !log.exists()).unwrap()
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.disable_cleanup(true);
            eprintln!("The logs are kept in {}", self.path().display());
        }
    }
}

pub(super) struct Server {
    /// First, so that it is stopped before its folder goes.
    process: Option<Process>,
    name: &'static str,
    pub port: u16,
    _reservation: socket2::Socket,
    pub folder: Folder,
}

impl Server {
    pub fn new(name: &'static str) -> Self {
        let (_reservation, port) = free_port();
        Self { process: None, name, port, _reservation, folder: Folder::new(name) }
    }

    /// Returns once the program has printed `ready`.
    pub async fn start(&mut self, command: &mut Command, ready: &str) {
        let name = self.name;
        assert!(self.process.is_none(), "{name} is still running");
        command.current_dir(self.folder.path());
        let process = self.process.insert(Process::start(command, self.folder.next_log(name)));
        wait_until_ready(process, name, ready).await;
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().unwrap_or_else(|| panic!("{} is not running", self.name))
    }

    /// Returns once the process has ended.
    pub async fn end(&mut self, signal: Signal) {
        self.process().signal(signal);
        self.process.take().unwrap().exit().await;
    }
}

/// Fails at once if the process ends instead.
pub(super) async fn wait_until_ready(process: &mut Process, name: &str, ready: &str) {
    until(&format!("{name} to start"), async || {
        assert!(process.child.try_wait().unwrap().is_none(), "{name} ended as it started");
        process.output().contains(ready)
    })
    .await;
}
