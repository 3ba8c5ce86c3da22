//! A process that can be ended and started again.

use std::{
    fs::File,
    os::unix::process::CommandExt,
    path::Path,
    process::{Child, Command},
    sync::atomic::{AtomicU32, Ordering},
    time::Duration,
};

use anyhow::{Context, bail};
use holdfast_tests::{Signal, signal};
use tokio::sync::{Mutex, MutexGuard};

pub struct Node {
    pub name: String,
    /// Apart from the rest, so that it can be read during a fault.
    pid: AtomicU32,
    process: Mutex<(Command, Child)>,
}

/// The right to do something to a node. Faults take turns at it.
pub struct Running<'a> {
    node: &'a Node,
    process: MutexGuard<'a, (Command, Child)>,
}

impl Node {
    pub fn start(name: &str, mut command: Command, dir: &Path) -> anyhow::Result<Self> {
        let log = File::options().create(true).append(true).open(dir.join(format!("logs/{name}.log")))?;
        // The kernel hangs up on a whole group that has a stopped member and loses its shell.
        let child = command.process_group(0).stdout(log.try_clone()?).stderr(log).spawn();
        let child = child.with_context(|| format!("starting {name}"))?;
        Ok(Self { name: name.into(), pid: child.id().into(), process: Mutex::new((command, child)) })
    }

    pub fn pid(&self) -> u32 {
        self.pid.load(Ordering::Relaxed)
    }

    pub async fn lock(&self) -> Running<'_> {
        Running { node: self, process: self.process.lock().await }
    }
}

impl Running<'_> {
    pub fn signal(&self, which: Signal) {
        signal(self.node.pid(), which);
    }

    pub fn check_alive(&mut self) -> anyhow::Result<()> {
        match self.process.1.try_wait()? {
            Some(status) => bail!("{} ended by itself, with {status}", self.node.name),
            None => Ok(()),
        }
    }

    pub async fn end(&mut self, which: Signal) -> anyhow::Result<()> {
        self.check_alive()?;
        self.signal(which);
        while self.process.1.try_wait()?.is_none() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(())
    }

    pub fn start(&mut self) -> anyhow::Result<()> {
        self.process.1 = self.process.0.spawn()?;
        self.node.pid.store(self.process.1.id(), Ordering::Relaxed);
        Ok(())
    }
}
