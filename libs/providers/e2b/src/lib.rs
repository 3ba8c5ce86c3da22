//! Sandboxes at E2B, through its control API and the daemon that it runs in each sandbox.
//!
//! Each sandbox is made to pause, not die, at its timeout, and is made and woken with a short one. Only
//! a call that ends with the command running sets the long one. So whatever a killed caller leaves
//! behind soon costs nothing.

mod api;
mod envd;
mod http;
mod record;
mod sandbox;
mod snapshot;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, SystemTime},
};

use async_trait::async_trait;
use holdfast_sandbox::{
    Capabilities, DeploymentId, Endpoints, Error, Inventory, Method, Observed, Provider, Result, SandboxName,
    SnapshotName, Spec, Timeouts,
    cloud::{Account, Entries, Ledger, retry_within, validate_spec},
    owner::Owner,
};
use holdfast_settings::Secret;
use reqwest::{Client, Url};

use self::{api::Api, http::Http, record::Record, snapshot::Saved};

/// Settings of an [`E2bProvider`].
#[derive(Clone, Debug)]
pub struct Config {
    pub url: Url,
    pub api_key: Secret,
    pub client: Client,
    /// The run to ask for. E2B cuts it to what the plan allows.
    pub max_run: Duration,
    /// `control` limits each request, and `transfer` each call with all its retries.
    pub timeouts: Timeouts,
}

/// The `e2b` provider.
#[derive(Debug)]
pub struct E2bProvider {
    api: Api,
    account: Account,
    deployment: DeploymentId,
    ledger: Arc<dyn Ledger>,
    sandboxes: Entries<Record>,
    snapshots: Entries<Saved>,
    timeouts: Timeouts,
}

impl E2bProvider {
    /// Does not contact E2B.
    pub fn new(deployment: DeploymentId, config: Config, ledger: &Arc<dyn Ledger>) -> Result<Self> {
        let Config { url, api_key, client, max_run, timeouts } = config;
        Ok(Self {
            account: Account::of(&[url.as_str(), api_key.expose()]),
            api: Api::new(Http::new(client, timeouts.control), url, api_key, max_run)?,
            ledger: ledger.clone(),
            sandboxes: Entries::new(ledger, "e2b", &deployment),
            snapshots: Entries::new(ledger, "e2b", &deployment),
            deployment,
            timeouts,
        })
    }

    async fn inventory(&self) -> Result<Inventory> {
        let (sandboxes, snapshots) = (self.listed_sandboxes().await?, self.listed_snapshots().await?);
        Ok(Inventory::from_dates([sandboxes, snapshots, self.sandboxes.list().await?].into_iter().flatten()))
    }
}

#[async_trait]
impl Provider for E2bProvider {
    fn capabilities(&self) -> Capabilities {
        Capabilities {
            methods: vec![Method::Pause, Method::Filesystem],
            pause_frees_memory: true,
            pause_renews: true,
            freezes_for_snapshots: false,
            revives: false,
        }
    }

    async fn create(
        &self,
        name: &SandboxName,
        spec: &Spec,
        from: Option<&SnapshotName>,
    ) -> Result<Endpoints> {
        let (owner, template) = (name.into(), validate_spec("e2b", spec)?);
        let key = format!("{:032x}", rand::random::<u128>());
        retry_within(self.timeouts.transfer, || self.create_sandbox(&owner, &key, template, spec, from)).await
    }

    async fn inspect(&self, name: &SandboxName) -> Result<Observed> {
        let owner = name.into();
        retry_within(self.timeouts.control, || self.observe(&owner)).await
    }

    async fn deadline(&self, name: &SandboxName) -> Result<Option<SystemTime>> {
        let owner = name.into();
        retry_within(self.timeouts.control, || self.end_of_run(&owner)).await
    }

    async fn checkpoint(&self, _: &SandboxName) -> Result<()> {
        Err(Error::Unsupported("E2B keeps memory with a pause, not a memory snapshot".into()))
    }

    async fn freeze(&self, name: &SandboxName) -> Result<()> {
        let owner = name.into();
        retry_within(self.timeouts.transfer, || self.pause(&owner)).await
    }

    async fn resume(&self, name: &SandboxName) -> Result<Endpoints> {
        let owner = name.into();
        retry_within(self.timeouts.transfer, || self.resume_sandbox(&owner)).await
    }

    async fn restart(&self, name: &SandboxName) -> Result<Endpoints> {
        let owner = name.into();
        retry_within(self.timeouts.transfer, || self.start(&owner, None)).await
    }

    async fn restart_with(&self, name: &SandboxName, spec: &Spec) -> Result<Endpoints> {
        let owner = name.into();
        retry_within(self.timeouts.transfer, || self.start(&owner, Some(spec))).await
    }

    async fn halt(&self, name: &SandboxName) -> Result<()> {
        let owner = name.into();
        retry_within(self.timeouts.transfer, || self.halt_sandbox(&owner)).await
    }

    async fn snapshot(&self, name: &SandboxName, snapshot: &SnapshotName) -> Result<()> {
        let (owner, snapshot, woken) = (Owner::from(name), snapshot.into(), AtomicBool::new(false));
        let outcome =
            retry_within(self.timeouts.transfer, || self.take_snapshot(&owner, &snapshot, &woken)).await;
        outcome.and(if woken.load(Ordering::Relaxed) { self.freeze(name).await } else { Ok(()) })
    }

    async fn has_snapshot(&self, snapshot: &SnapshotName) -> Result<bool> {
        let owner = snapshot.into();
        Ok(retry_within(self.timeouts.control, || self.find_snapshot(&owner)).await?.is_some())
    }

    async fn terminate(&self, name: &SandboxName) -> Result<()> {
        let owner = name.into();
        retry_within(self.timeouts.transfer, || self.kill(&owner)).await
    }

    async fn delete_snapshot(&self, snapshot: &SnapshotName) -> Result<()> {
        let owner = snapshot.into();
        retry_within(self.timeouts.transfer, || self.remove_snapshot(&owner)).await
    }

    async fn list(&self) -> Result<Inventory> {
        retry_within(self.timeouts.transfer, || self.inventory()).await
    }
}
