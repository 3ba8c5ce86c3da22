//! Sandboxes at Modal, over its gRPC API.
//!
//! To Modal, every restore and every restart is a new sandbox, and one that ends takes its files with it.
//! The ledger strings those together under our one name. Before anything that ends a sandbox, its files
//! are saved as an image, so a memory snapshot that fails, expires or is never heard of costs only memory.

mod api;
mod grpc;
mod memory;
mod record;
mod sandbox;
mod snapshot;
mod version;
mod wire;

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use async_trait::async_trait;
use holdfast_sandbox::{
    Capabilities, DeploymentId, Endpoints, Error, Inventory, Method, Observed, Provider, Result, SandboxName,
    SnapshotName, Spec, Timeouts,
    cloud::{Account, Entries, Ledger, retry_within, validate_spec},
};
use holdfast_settings::Secret;
use tokio::time::Instant;
use url::Url;

use self::{
    api::Api,
    record::{Record, Stage},
    snapshot::Saved,
};

/// Settings of a [`ModalProvider`].
#[derive(Clone, Debug)]
pub struct Config {
    pub url: Url,
    pub token_id: Secret,
    pub token_secret: Secret,
    /// Empty for the workspace's default.
    pub environment: String,
    /// PEM text to trust in place of the system's roots.
    pub authorities: Option<Vec<u8>>,
    /// When Modal is to end a sandbox. Nothing can put that off.
    pub max_run: Duration,
    /// For how long Modal keeps a chain of memory snapshots, from the first.
    pub memory_kept: Duration,
    /// How long a memory snapshot may wait for a machine, before the sandbox starts on its files.
    pub restore_timeout: Duration,
    /// `control` limits each request, and `transfer` each call with all its retries.
    pub timeouts: Timeouts,
}

/// The `modal` provider. All of a deployment's sandboxes are in the app `holdfast-DEPLOYMENT`.
#[derive(Debug)]
pub struct ModalProvider {
    api: Api,
    account: Account,
    ledger: Arc<dyn Ledger>,
    sandboxes: Entries<Record>,
    snapshots: Entries<Saved>,
    max_run: Duration,
    memory_kept: Duration,
    restore_timeout: Duration,
    timeouts: Timeouts,
}

impl ModalProvider {
    /// Does not contact Modal. Must be called within a Tokio runtime.
    pub fn new(deployment: &DeploymentId, config: Config, ledger: &Arc<dyn Ledger>) -> Result<Self> {
        Ok(Self {
            account: Account::of(&[config.url.as_str(), config.token_id.expose(), &config.environment]),
            ledger: ledger.clone(),
            sandboxes: Entries::new(ledger, "modal", deployment),
            snapshots: Entries::new(ledger, "modal", deployment),
            max_run: config.max_run,
            memory_kept: config.memory_kept,
            // It must come before the call's own deadline, which would only lead to another call.
            restore_timeout: config.restore_timeout.min(config.timeouts.transfer / 2),
            timeouts: config.timeouts,
            api: Api::new(config, format!("holdfast-{deployment}"))?,
        })
    }

    async fn inventory(&self) -> Result<Inventory> {
        let running = self.listed().await?.into_iter().map(|(owner, _, since)| (owner, since));
        Ok(Inventory::from_dates(
            running.chain(self.sandboxes.list().await?).chain(self.snapshots.list().await?),
        ))
    }
}

#[async_trait]
impl Provider for ModalProvider {
    fn capabilities(&self) -> Capabilities {
        Capabilities {
            methods: vec![Method::Memory, Method::Filesystem],
            pause_frees_memory: false,
            pause_renews: false,
            freezes_for_snapshots: false,
            revives: true,
        }
    }

    async fn create(
        &self,
        name: &SandboxName,
        spec: &Spec,
        from: Option<&SnapshotName>,
    ) -> Result<Endpoints> {
        let (owner, image) = (name.into(), validate_spec("modal", spec)?);
        retry_within(self.timeouts.transfer, || self.create_sandbox(&owner, image, spec, from)).await
    }

    async fn inspect(&self, name: &SandboxName) -> Result<Observed> {
        let owner = name.into();
        retry_within(self.timeouts.control, || self.observe(&owner)).await
    }

    async fn deadline(&self, name: &SandboxName) -> Result<Option<SystemTime>> {
        Ok(self.sandboxes.get(&name.into()).await?.and_then(|record| match record.stage {
            Stage::Checkpointed { .. } => record.memory_until,
            stage => stage.run().map(|run| run.ends_at),
        }))
    }

    async fn checkpoint(&self, name: &SandboxName) -> Result<()> {
        let (owner, restore_by) = (name.into(), Instant::now() + self.restore_timeout);
        retry_within(self.timeouts.transfer, || self.checkpoint_sandbox(&owner, restore_by)).await
    }

    async fn freeze(&self, _: &SandboxName) -> Result<()> {
        Err(Error::Unsupported("Modal cannot pause a sandbox".into()))
    }

    async fn resume(&self, name: &SandboxName) -> Result<Endpoints> {
        let (owner, restore_by) = (name.into(), Instant::now() + self.restore_timeout);
        retry_within(self.timeouts.transfer, || self.resume_sandbox(&owner, restore_by)).await
    }

    async fn restart(&self, name: &SandboxName) -> Result<Endpoints> {
        let owner = name.into();
        retry_within(self.timeouts.transfer, || self.start(&owner, false)).await
    }

    async fn halt(&self, name: &SandboxName) -> Result<()> {
        let owner = name.into();
        retry_within(self.timeouts.transfer, || self.halt_sandbox(&owner)).await
    }

    async fn snapshot(&self, name: &SandboxName, snapshot: &SnapshotName) -> Result<()> {
        let (owner, snapshot) = (name.into(), snapshot.into());
        retry_within(self.timeouts.transfer, || self.take_snapshot(&owner, &snapshot)).await
    }

    async fn has_snapshot(&self, snapshot: &SnapshotName) -> Result<bool> {
        let owner = snapshot.into();
        Ok(retry_within(self.timeouts.control, || self.find_snapshot(&owner)).await?.is_some())
    }

    async fn terminate(&self, name: &SandboxName) -> Result<()> {
        let owner = name.into();
        retry_within(self.timeouts.transfer, || self.remove_sandbox(&owner)).await
    }

    async fn delete_snapshot(&self, snapshot: &SnapshotName) -> Result<()> {
        let owner = snapshot.into();
        retry_within(self.timeouts.transfer, || self.remove_snapshot(&owner)).await
    }

    async fn list(&self) -> Result<Inventory> {
        retry_within(self.timeouts.transfer, || self.inventory()).await
    }
}

fn fresh_key() -> String {
    uuid_from(rand::random())
}

fn uuid_from(bytes: [u8; 16]) -> String {
    uuid::Builder::from_random_bytes(bytes).into_uuid().to_string()
}
