//! Sandboxes as containers on Docker or Podman, driven through the engine's socket alone.
//!
//! A sandbox is a container with two volumes, workspace and home. A filesystem snapshot has the same
//! shape: a container that is never started, made from a commit of the sandbox, with copies of its
//! volumes. So taking a snapshot and creating from one are both a copy from one container to another.

mod archive;
mod draft;
mod egress;
mod errors;
mod guest;
mod images;
mod memory;
mod objects;
mod pull;
mod record;
mod sandbox;
mod snapshot;

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use holdfast_sandbox::{
    Capabilities, DeploymentId, Endpoints, Error, ImagePull, Inventory, Method, Observed, PortRange,
    Provider, Result, SandboxExit, SandboxName, SnapshotName, Spec, Timeouts, timeouts::within,
};
use serde::{Deserialize, Serialize};

/// Settings of a [`ContainerProvider`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The engine's Unix socket.
    pub socket: PathBuf,
    /// A network of the engine's that the caller is on too. If set, sandboxes join it and publish no
    /// ports. If not, they publish them on the engine's loopback.
    pub network: Option<String>,
    /// The loopback ports to publish on.
    pub ports: PortRange,
    /// Each snapshot of a sandbox made from a snapshot adds an image layer. Beyond this many, the next
    /// is flattened to a single layer, which costs a copy of the whole image.
    pub max_layers: u8,
    pub timeouts: Timeouts,
}

impl Config {
    pub fn new(socket: impl Into<PathBuf>) -> Self {
        Self { socket: socket.into(), ..Self::default() }
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            socket: "/run/podman/podman.sock".into(),
            network: None,
            ports: PortRange { first: 20_000, last: 29_999 },
            // Engines stop at about 125 layers, and the image itself may have dozens.
            max_layers: 16,
            timeouts: Timeouts::default(),
        }
    }
}

/// The `container` provider.
#[derive(Clone, Debug)]
pub struct ContainerProvider {
    engine: holdfast_engine::Client,
    deployment: DeploymentId,
    config: Config,
    /// Why this engine takes no memory snapshots, once that is known.
    no_memory_snapshots: Arc<OnceLock<String>>,
}

impl ContainerProvider {
    /// Does not contact the engine, which may come up later.
    pub fn new(deployment: DeploymentId, config: Config) -> Result<Self> {
        config.ports.validate()?;
        let engine = holdfast_engine::Client::new(&config.socket)
            .map_err(|error| Error::Failed(format!("making the engine's client: {error}")))?;
        Ok(Self { engine, deployment, config, no_memory_snapshots: Arc::default() })
    }
}

#[async_trait]
impl Provider for ContainerProvider {
    fn capabilities(&self) -> Capabilities {
        let memory = self.no_memory_snapshots.get().is_none().then_some(Method::Memory);
        Capabilities::local(memory.into_iter().chain([Method::Pause, Method::Filesystem]).collect())
    }

    async fn pull(&self, spec: &Spec, progress: &(dyn Fn(ImagePull) + Sync)) -> Result<()> {
        within(pull::TIMEOUT, self.pull_if_missing(spec, progress)).await
    }

    async fn create(
        &self,
        name: &SandboxName,
        spec: &Spec,
        from: Option<&SnapshotName>,
    ) -> Result<Endpoints> {
        spec.validate()?;
        within(self.config.timeouts.transfer, self.create_sandbox(&name.into(), spec, from)).await
    }

    async fn inspect(&self, name: &SandboxName) -> Result<Observed> {
        within(self.config.timeouts.control, self.observe(&name.into())).await
    }

    async fn last_exit(&self, name: &SandboxName) -> Result<SandboxExit> {
        within(self.config.timeouts.control, self.exit_of(&name.into())).await
    }

    async fn checkpoint(&self, name: &SandboxName) -> Result<()> {
        within(self.config.timeouts.transfer, self.checkpoint_sandbox(&name.into())).await
    }

    async fn freeze(&self, name: &SandboxName) -> Result<()> {
        within(self.config.timeouts.control, self.freeze_sandbox(&name.into())).await
    }

    async fn resume(&self, name: &SandboxName) -> Result<Endpoints> {
        within(self.config.timeouts.transfer, self.resume_sandbox(&name.into())).await
    }

    async fn restart(&self, name: &SandboxName) -> Result<Endpoints> {
        within(self.config.timeouts.transfer, self.restart_sandbox(&name.into())).await
    }

    async fn halt(&self, name: &SandboxName) -> Result<()> {
        within(self.config.timeouts.control, self.halt_sandbox(&name.into())).await
    }

    async fn snapshot(&self, name: &SandboxName, snapshot: &SnapshotName) -> Result<()> {
        let (sandbox, mut must_thaw) = (name.into(), false);
        let Timeouts { control, transfer } = self.config.timeouts;
        let outcome = within(transfer, self.take_snapshot(&sandbox, &snapshot.into(), &mut must_thaw)).await;
        outcome.and(if must_thaw { within(control, self.thaw(&sandbox)).await } else { Ok(()) })
    }

    async fn has_snapshot(&self, snapshot: &SnapshotName) -> Result<bool> {
        Ok(within(self.config.timeouts.control, self.find(&snapshot.into())).await?.is_some())
    }

    async fn terminate(&self, name: &SandboxName) -> Result<()> {
        within(self.config.timeouts.transfer, self.remove(&name.into(), |_| true)).await
    }

    async fn delete_snapshot(&self, snapshot: &SnapshotName) -> Result<()> {
        within(self.config.timeouts.transfer, self.remove(&snapshot.into(), |_| true)).await
    }

    async fn list(&self) -> Result<Inventory> {
        within(self.config.timeouts.control, self.inventory()).await
    }
}
