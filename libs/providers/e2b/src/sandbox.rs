//! The life of one sandbox. Each function starts by looking, so it can be made again from any point.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use holdfast_sandbox::{
    Endpoints, Error, Observed, Result, SnapshotName, Spec,
    cloud::{Account, Entry},
    owner::{Kind, Owner},
};
use serde::{Deserialize, Serialize};

use super::{
    E2bProvider,
    api::{Access, Detail},
    envd::Envd,
};

const DEPLOYMENT_KEY: &str = "holdfast_deployment";
const NAME_KEY: &str = "holdfast_name";
/// How long a pause waits to hear whether the command runs.
const ASK_DAEMON_FOR: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Record {
    account: Account,
    pub access: Access,
    command: Vec<String>,
    ports: BTreeMap<String, u16>,
    /// Whether the command was running when last seen. A paused sandbox cannot be asked.
    has_command: bool,
}

impl Entry for Record {
    const KIND: Kind = Kind::Sandbox;
}

impl E2bProvider {
    pub(super) async fn create_sandbox(
        &self,
        owner: &Owner,
        template: &str,
        spec: &Spec,
        from: Option<&SnapshotName>,
    ) -> Result<Endpoints> {
        if self.sandboxes.get(owner).await?.is_none() {
            // E2B has no idempotency key. An earlier try whose reply was lost is known by its metadata.
            let access = match self.listed(Some(owner)).await?.first() {
                Some((_, earlier)) => self.api.connect(&earlier.id).await?,
                None => self.make(owner, template, spec, from).await?,
            };
            let id = access.id.clone();
            if access.traffic_access_token.as_deref().is_none_or(str::is_empty) {
                self.api.kill(&id).await?;
                return Err(Error::Invalid("E2B gave no traffic token, so the ports would be public".into()));
            }
            let (command, ports) = (spec.command.clone(), spec.ports.clone());
            let record = Record { account: self.account.clone(), access, command, ports, has_command: false };
            if self.sandboxes.claim(owner, record).await?.access.id != id {
                self.api.kill(&id).await?;
            }
        }
        self.start(owner).await
    }

    async fn make(
        &self,
        owner: &Owner,
        template: &str,
        spec: &Spec,
        from: Option<&SnapshotName>,
    ) -> Result<Access> {
        let source = match from.map(Owner::from) {
            Some(snapshot) => self.find_snapshot(&snapshot).await?.ok_or_else(|| snapshot.not_found())?,
            None => template.to_owned(),
        };
        let made = self.api.create(&source, &self.metadata(Some(owner)), &spec.variables()).await?;
        // Never `NotFound`, which would write off a snapshot that was listed a moment ago.
        made.ok_or_else(|| Error::Invalid(format!("E2B has no template named {source:?}")))
    }

    pub(super) async fn start(&self, owner: &Owner) -> Result<Endpoints> {
        let (record, detail) = self.require(owner).await?;
        if detail.is_paused() && record.has_command {
            return Observed::Frozen.expect_running(owner);
        }
        let record = self.connect(owner, &record).await?;
        self.envd(owner, &record).start(&record.command).await?;
        self.let_run(owner, &record).await
    }

    pub(super) async fn resume_sandbox(&self, owner: &Owner) -> Result<Endpoints> {
        let (record, detail) = self.require(owner).await?;
        if detail.is_paused() && !record.has_command {
            return Observed::Exited.expect_running(owner);
        }
        let record = self.connect(owner, &record).await?;
        if !self.envd(owner, &record).is_running().await? {
            return Observed::Exited.expect_running(owner);
        }
        self.let_run(owner, &record).await
    }

    /// One whose command has exited is paused too, since E2B would go on charging for it.
    pub(super) async fn pause(&self, owner: &Owner) -> Result<()> {
        let (record, detail) = self.require(owner).await?;
        if detail.is_paused() {
            return Ok(());
        }
        // A sandbox that hangs is paused all the same.
        if let Ok(Ok(runs)) =
            tokio::time::timeout(ASK_DAEMON_FOR, self.envd(owner, &record).is_running()).await
        {
            self.sandboxes.update(owner, |record| record.has_command = runs).await?;
        }
        self.api.pause(&record.access.id).await
    }

    pub(super) async fn halt_sandbox(&self, owner: &Owner) -> Result<()> {
        let (record, detail) = self.require(owner).await?;
        if detail.is_paused() && !record.has_command {
            return Ok(());
        }
        let record = self.connect(owner, &record).await?;
        self.envd(owner, &record).stop().await?;
        self.sandboxes.update(owner, |record| record.has_command = false).await?;
        self.api.pause(&record.access.id).await
    }

    pub(super) async fn observe(&self, owner: &Owner) -> Result<Observed> {
        Ok(match self.find(owner).await? {
            None => Observed::Missing,
            Some((record, detail)) if detail.is_paused() && record.has_command => Observed::Frozen,
            Some((record, detail))
                if !detail.is_paused() && self.envd(owner, &record).is_running().await? =>
            {
                Observed::Running(self.endpoints(&record))
            }
            Some(_) => Observed::Exited,
        })
    }

    /// Read back, since E2B silently cuts a timeout to what the plan allows.
    pub(super) async fn end_of_run(&self, owner: &Owner) -> Result<Option<SystemTime>> {
        let (_, detail) = self.require(owner).await?;
        // It may have timed out since the caller saw it run.
        Ok(Some(if detail.is_paused() { SystemTime::now() } else { detail.end_at.into() }))
    }

    /// Takes along any twin that a lost reply or a rival left.
    pub(super) async fn kill(&self, owner: &Owner) -> Result<()> {
        if let Some(record) = self.sandboxes.get(owner).await? {
            self.api.kill(&record.access.id).await?;
        }
        for (_, twin) in self.listed(Some(owner)).await? {
            self.api.kill(&twin.id).await?;
        }
        self.sandboxes.remove(owner).await
    }

    pub(super) async fn listed_sandboxes(&self) -> Result<Vec<(Owner, SystemTime)>> {
        Ok(self
            .listed(None)
            .await?
            .into_iter()
            .map(|(owner, detail)| (owner, detail.started_at.into()))
            .collect())
    }

    /// The metadata is checked here too: were the filter ignored, we would kill other people's sandboxes.
    async fn listed(&self, only: Option<&Owner>) -> Result<Vec<(Owner, Detail)>> {
        let ours = |detail: Detail| {
            let metadata = detail.metadata.as_ref()?;
            let owner = Owner::parse(Kind::Sandbox, metadata.get(NAME_KEY)?)?;
            (metadata.get(DEPLOYMENT_KEY)? == self.deployment.as_str()
                && only.is_none_or(|only| *only == owner))
            .then_some((owner, detail))
        };
        Ok(self.api.list(&self.metadata(only)).await?.into_iter().filter_map(ours).collect())
    }

    fn metadata<'a>(&'a self, owner: Option<&'a Owner>) -> BTreeMap<&'static str, &'a str> {
        let name = owner.map(|owner| (NAME_KEY, owner.name()));
        [(DEPLOYMENT_KEY, self.deployment.as_str())].into_iter().chain(name).collect()
    }

    async fn find(&self, owner: &Owner) -> Result<Option<(Record, Detail)>> {
        let Some(record) = self.sandboxes.get(owner).await? else { return Ok(None) };
        let detail = self.api.get(&record.access.id).await?;
        if record.account != self.account {
            detail.as_ref().ok_or_else(|| Account::mismatch("e2b", owner))?;
            self.sandboxes.update(owner, |record| record.account = self.account.clone()).await?;
        }
        Ok(detail.map(|detail| (record, detail)))
    }

    pub(super) async fn require(&self, owner: &Owner) -> Result<(Record, Detail)> {
        self.find(owner).await?.ok_or_else(|| owner.not_found())
    }

    /// Also waits for a pause that is under way, and gives today's tokens.
    pub(super) async fn connect(&self, owner: &Owner, record: &Record) -> Result<Record> {
        let mut access = self.api.connect(&record.access.id).await?;
        // A reply may leave out what it has said before.
        access.envd_access_token =
            access.envd_access_token.or_else(|| record.access.envd_access_token.clone());
        access.traffic_access_token =
            access.traffic_access_token.or_else(|| record.access.traffic_access_token.clone());
        let updated = self.sandboxes.update(owner, |record| record.access = access.clone()).await?;
        updated.ok_or_else(|| owner.not_found())
    }

    async fn let_run(&self, owner: &Owner, record: &Record) -> Result<Endpoints> {
        self.sandboxes.update(owner, |record| record.has_command = true).await?;
        self.api.set_long_timeout(&record.access.id).await?;
        Ok(self.endpoints(record))
    }

    fn endpoints(&self, record: &Record) -> Endpoints {
        record
            .ports
            .iter()
            .map(|(name, &port)| (name.clone(), self.api.endpoint(&record.access, port)))
            .collect()
    }

    fn envd<'a>(&'a self, owner: &'a Owner, record: &'a Record) -> Envd<'a> {
        Envd { api: &self.api, access: &record.access, owner }
    }
}
