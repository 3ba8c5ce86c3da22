//! Sandboxes as local processes, each with a folder of its own. Linux only.
//!
//! **There is no isolation and there are no limits**: a sandbox can do whatever the caller's user can.
//! All state is on disk and in `/proc`, so any process that shares them can take over from another.

mod folders;
mod guest;
mod ports;
mod sandbox;
mod session;
mod tree;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use holdfast_sandbox::{
    Capabilities, DeploymentId, Endpoints, Error, Inventory, Method, Observed, PortRange, Provider, Result,
    SandboxExit, SandboxName, SnapshotName, Spec, Timeouts,
    timeouts::{timed_out, within},
};
use serde::{Deserialize, Serialize};

use self::{folders::Folders, sandbox::Sandbox};

/// Settings of a [`ProcessProvider`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// The folder for sandboxes and snapshots. Deployments on one machine should share it, so that they
    /// do not hand out each other's ports.
    pub root: PathBuf,
    #[serde(default = "default_ports")]
    pub ports: PortRange,
    #[serde(default)]
    pub timeouts: Timeouts,
}

impl Config {
    pub fn new(root: impl Into<PathBuf>) -> Self {
        Self { root: root.into(), ports: default_ports(), timeouts: Timeouts::default() }
    }
}

fn default_ports() -> PortRange {
    PortRange { first: 12_000, last: 19_999 }
}

/// The `process` provider.
#[derive(Clone, Debug)]
pub struct ProcessProvider {
    folders: Arc<Folders>,
    timeouts: Timeouts,
}

impl ProcessProvider {
    /// Makes the root folder if it is missing.
    pub fn new(deployment: DeploymentId, config: Config) -> Result<Self> {
        config.ports.validate()?;
        let folders = Folders::open(&config.root, deployment, config.ports)?;
        Ok(Self { folders: Arc::new(folders), timeouts: config.timeouts })
    }

    /// The deployments that have sandboxes under `root`.
    pub fn deployments_in(root: &std::path::Path) -> Result<Vec<DeploymentId>> {
        Ok(names_in(root)?.iter().filter_map(|name| name.strip_suffix(".sandbox")?.parse().ok()).collect())
    }

    /// Runs `work` on a thread, where it goes on to a clean end even if the caller stops waiting.
    async fn blocking<T: Send + 'static>(
        &self,
        limit: Duration,
        work: impl FnOnce(&Folders, Deadline) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (folders, deadline) = (Arc::clone(&self.folders), Deadline::after(limit));
        let thread = tokio::task::spawn_blocking(move || work(&folders, deadline));
        // The work watches the deadline itself. This is for a disk that hangs.
        within(limit.saturating_add(self.timeouts.control), async {
            thread
                .await
                .unwrap_or_else(|error| Err(Error::Unavailable(format!("the call was cut short: {error}"))))
        })
        .await
    }

    async fn with_sandbox<T: Send + 'static>(
        &self,
        limit: Duration,
        name: &SandboxName,
        work: impl FnOnce(Sandbox<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let name = name.clone();
        self.blocking(limit, move |folders, deadline| work(Sandbox::new(folders, &name, deadline))).await
    }
}

#[async_trait]
impl Provider for ProcessProvider {
    fn capabilities(&self) -> Capabilities {
        Capabilities::local(vec![Method::Pause, Method::Filesystem])
    }

    async fn create(
        &self,
        name: &SandboxName,
        spec: &Spec,
        from: Option<&SnapshotName>,
    ) -> Result<Endpoints> {
        spec.validate()?;
        if spec.command.is_empty() && !spec.guest {
            return Err(Error::Invalid("the process provider needs a command".into()));
        }
        let (spec, from) = (spec.clone(), from.cloned());
        self.with_sandbox(self.timeouts.transfer, name, move |sandbox| sandbox.create(&spec, from.as_ref()))
            .await
    }

    async fn inspect(&self, name: &SandboxName) -> Result<Observed> {
        self.with_sandbox(self.timeouts.control, name, |sandbox| sandbox.observe()).await
    }

    async fn last_exit(&self, name: &SandboxName) -> Result<SandboxExit> {
        self.with_sandbox(self.timeouts.control, name, |sandbox| Ok(sandbox.last_exit())).await
    }

    async fn checkpoint(&self, _name: &SandboxName) -> Result<()> {
        Err(Error::Unsupported("the process provider takes no memory snapshots".into()))
    }

    async fn freeze(&self, name: &SandboxName) -> Result<()> {
        self.with_sandbox(self.timeouts.control, name, |sandbox| sandbox.freeze()).await
    }

    async fn resume(&self, name: &SandboxName) -> Result<Endpoints> {
        self.with_sandbox(self.timeouts.transfer, name, |sandbox| sandbox.resume()).await
    }

    async fn restart(&self, name: &SandboxName) -> Result<Endpoints> {
        self.with_sandbox(self.timeouts.transfer, name, |sandbox| sandbox.start()).await
    }

    async fn halt(&self, name: &SandboxName) -> Result<()> {
        self.with_sandbox(self.timeouts.control, name, |sandbox| sandbox.halt()).await
    }

    async fn snapshot(&self, name: &SandboxName, snapshot: &SnapshotName) -> Result<()> {
        let snapshot = snapshot.clone();
        self.with_sandbox(self.timeouts.transfer, name, move |sandbox| sandbox.snapshot(&snapshot)).await
    }

    async fn has_snapshot(&self, snapshot: &SnapshotName) -> Result<bool> {
        let owner = snapshot.into();
        self.blocking(self.timeouts.control, move |folders, _| folders.is_published(&owner)).await
    }

    async fn terminate(&self, name: &SandboxName) -> Result<()> {
        let owner = name.into();
        self.blocking(self.timeouts.transfer, move |folders, deadline| folders.remove(&owner, deadline)).await
    }

    async fn delete_snapshot(&self, snapshot: &SnapshotName) -> Result<()> {
        let owner = snapshot.into();
        self.blocking(self.timeouts.transfer, move |folders, deadline| folders.remove(&owner, deadline)).await
    }

    async fn list(&self) -> Result<Inventory> {
        self.blocking(self.timeouts.control, |folders, _| folders.inventory()).await
    }
}

/// A time limit that blocking work checks as it goes.
#[derive(Clone, Copy, Debug)]
struct Deadline {
    began: Instant,
    limit: Duration,
}

impl Deadline {
    fn after(limit: Duration) -> Self {
        Self { began: Instant::now(), limit }
    }

    fn check(self) -> Result<()> {
        if self.began.elapsed() < self.limit { Ok(()) } else { Err(timed_out(self.limit)) }
    }

    /// Waits before the next look at something that sends no notice of change.
    fn pause(self) -> Result<()> {
        std::thread::sleep(
            (self.began.elapsed() / 8).clamp(Duration::from_millis(1), Duration::from_millis(100)),
        );
        self.check()
    }
}

/// Turns a system error into one that says what was being done.
trait Doing<T> {
    fn doing(self, what: impl std::fmt::Display) -> Result<T>;
}

impl<T, E: Into<io::Error>> Doing<T> for Result<T, E> {
    fn doing(self, what: impl std::fmt::Display) -> Result<T> {
        use io::ErrorKind::{OutOfMemory, QuotaExceeded, StorageFull, WouldBlock};
        self.map_err(|error| {
            let error = error.into();
            let message = format!("{what}: {error}");
            match error.kind() {
                OutOfMemory | QuotaExceeded | StorageFull | WouldBlock => Error::Unavailable(message),
                _ => Error::Failed(message),
            }
        })
    }
}

/// Absence is an answer, since a rival may remove anything at any time.
fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// The names in a folder, or none if it is gone.
fn names_in(folder: &std::path::Path) -> Result<Vec<String>> {
    let read =
        || std::fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into())).collect();
    Ok(if_present(read()).doing(format_args!("listing {}", folder.display()))?.unwrap_or_default())
}
