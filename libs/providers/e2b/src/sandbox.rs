//! The life of one sandbox. Each function starts by looking, so it can be made again from any point.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use holdfast_sandbox::{
    Endpoints, Error, Observed, Result, SnapshotName, Spec,
    cloud::Account,
    owner::{Kind, Owner},
};

use super::{
    E2bProvider,
    api::{Access, Detail},
    envd::{Envd, command_line},
    record::Record,
};

const DEPLOYMENT_KEY: &str = "holdfast_deployment";
const NAME_KEY: &str = "holdfast_name";
/// How long a pause waits to hear whether the command runs.
const ASK_DAEMON_FOR: Duration = Duration::from_secs(10);
const PAUSE_POLL: Duration = Duration::from_millis(250);

impl E2bProvider {
    /// `key` is the same for all tries of one call.
    pub(super) async fn create_sandbox(
        &self,
        owner: &Owner,
        key: &str,
        template: &str,
        spec: &Spec,
        from: Option<&SnapshotName>,
    ) -> Result<Endpoints> {
        if self.sandboxes.get(owner).await?.is_none() {
            // The key covers a try that E2B does not list yet, and the metadata one by another caller.
            let earlier = match self.listed(Some(owner)).await?.first() {
                Some((_, earlier)) => self.api.connect(&earlier.id).await?,
                None => None,
            };
            let access = match earlier {
                Some(access) => access,
                None => self.make(owner, key, template, spec, from).await?,
            };
            let id = access.id.clone();
            if access.traffic_access_token.as_deref().is_none_or(str::is_empty) {
                self.api.kill(&id).await?;
                return Err(Error::Invalid("E2B gave no traffic token, so the ports would be public".into()));
            }
            let record = Record {
                account: self.account.clone(),
                access,
                command: command_line(spec),
                ports: spec.ports.clone(),
                has_command: false,
                base: from.map(|snapshot| self.template_name(&snapshot.into())),
                worked_after: None,
                has_lost_variables: false,
            };
            if self.sandboxes.claim(owner, record).await?.access.id != id {
                self.api.kill(&id).await?;
            }
        }
        self.start(owner, Some(spec)).await
    }

    async fn make(
        &self,
        owner: &Owner,
        key: &str,
        template: &str,
        spec: &Spec,
        from: Option<&SnapshotName>,
    ) -> Result<Access> {
        let source = match from.map(Owner::from) {
            Some(snapshot) => self.find_snapshot(&snapshot).await?.ok_or_else(|| snapshot.not_found())?,
            None => template.to_owned(),
        };
        let made = self.api.create(key, &source, &self.metadata(Some(owner)), &spec.variables()).await?;
        // Never `NotFound`, which would write off a snapshot that was listed a moment ago.
        made.ok_or_else(|| Error::Invalid(format!("E2B has no template named {source:?}")))
    }

    pub(super) async fn start(&self, owner: &Owner, spec: Option<&Spec>) -> Result<Endpoints> {
        let (record, detail) = self.require(owner).await?;
        if record.paused_state(&detail) == Some(Observed::Frozen) {
            return Observed::Frozen.expect_running(owner);
        }
        let record = self.connect_or_reboot(owner, &record).await?;
        let env = match (record.has_lost_variables, spec) {
            (false, _) => BTreeMap::new(),
            (true, Some(spec)) => spec.variables(),
            (true, None) => {
                return Err(Error::Invalid(format!("{owner} was rebooted, and needs its template to start")));
            }
        };
        let has_guest = record.ports.contains_key(holdfast_guest_wire::PORT_NAME);
        self.envd(owner, &record).start(&record.command, has_guest, &env).await?;
        self.let_run(owner, &record, &detail).await
    }

    pub(super) async fn resume_sandbox(&self, owner: &Owner) -> Result<Endpoints> {
        let (record, detail) = self.require(owner).await?;
        if let Some(state @ (Observed::Exited | Observed::Reverted)) = record.paused_state(&detail) {
            return state.expect_running(owner);
        }
        match self.connect(owner, &record).await? {
            Some(record) if self.envd(owner, &record).is_running().await? => {
                self.let_run(owner, &record, &detail).await
            }
            _ => Observed::Exited.expect_running(owner),
        }
    }

    /// One whose command has exited is paused too, since E2B would go on charging for it.
    pub(super) async fn pause(&self, owner: &Owner) -> Result<()> {
        let (record, detail) = self.require(owner).await?;
        match record.paused_state(&detail) {
            Some(Observed::Reverted) => return Err(failed_pause(owner)),
            Some(_) => return Ok(()),
            None => {}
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
        if let Some(Observed::Exited | Observed::Reverted) = record.paused_state(&detail) {
            return Ok(());
        }
        let Some(record) = self.connect(owner, &record).await? else { return Ok(()) };
        self.envd(owner, &record).stop().await?;
        self.sandboxes.update(owner, |record| record.has_command = false).await?;
        self.api.pause(&record.access.id).await
    }

    pub(super) async fn observe(&self, owner: &Owner) -> Result<Observed> {
        let Some((record, detail)) = self.find(owner).await? else { return Ok(Observed::Missing) };
        Ok(match record.paused_state(&detail) {
            Some(state) => state,
            None if self.envd(owner, &record).is_running().await? => {
                Observed::Running(self.endpoints(&record))
            }
            None => Observed::Exited,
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
        let record = self.sandboxes.get(owner).await?;
        if let Some(record) = &record {
            self.api.kill(&record.access.id).await?;
        }
        for (_, twin) in self.listed(Some(owner)).await? {
            self.api.kill(&twin.id).await?;
        }
        if let Some(base) = record.and_then(|record| self.owner_named(&record.base?)) {
            self.remove_if_given_up(&base).await?;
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

    /// Waits for a pause that is under way, or its failure would pass unseen.
    async fn find(&self, owner: &Owner) -> Result<Option<(Record, Detail)>> {
        let Some(record) = self.sandboxes.get(owner).await? else { return Ok(None) };
        let mut detail = self.api.get(&record.access.id).await?;
        while detail.as_ref().is_some_and(Detail::is_pausing) {
            tokio::time::sleep(PAUSE_POLL).await;
            detail = self.api.get(&record.access.id).await?;
        }
        if record.account != self.account {
            detail.as_ref().ok_or_else(|| Account::mismatch("e2b", owner))?;
            self.sandboxes.update(owner, |record| record.account = self.account.clone()).await?;
        }
        Ok(detail.map(|detail| (record, detail)))
    }

    pub(super) async fn require(&self, owner: &Owner) -> Result<(Record, Detail)> {
        self.find(owner).await?.ok_or_else(|| owner.not_found())
    }

    /// `None` if its memory is of no use, after which it counts as exited.
    async fn connect(&self, owner: &Owner, record: &Record) -> Result<Option<Record>> {
        if let Some(access) = self.api.connect(&record.access.id).await? {
            return self.store_access(owner, record, access).await.map(Some);
        }
        let exited = |record: &mut Record| (record.has_command, record.has_lost_variables) = (false, true);
        self.sandboxes.update(owner, exited).await.map(|_| None)
    }

    pub(super) async fn connect_or_reboot(&self, owner: &Owner, record: &Record) -> Result<Record> {
        match self.connect(owner, record).await? {
            Some(record) => Ok(record),
            None => self.store_access(owner, record, self.api.reboot(&record.access.id).await?).await,
        }
    }

    async fn store_access(&self, owner: &Owner, record: &Record, mut access: Access) -> Result<Record> {
        // A reply may leave out what it has said before.
        access.envd_access_token =
            access.envd_access_token.or_else(|| record.access.envd_access_token.clone());
        access.traffic_access_token =
            access.traffic_access_token.or_else(|| record.access.traffic_access_token.clone());
        let updated = self.sandboxes.update(owner, |record| record.access = access.clone()).await?;
        updated.ok_or_else(|| owner.not_found())
    }

    /// `before` is how it was listed before it was connected to.
    async fn let_run(&self, owner: &Owner, record: &Record, before: &Detail) -> Result<Endpoints> {
        let running = |record: &mut Record| {
            record.has_command = true;
            record.note_work_after(if before.is_paused() { before.end_at } else { before.started_at });
        };
        self.sandboxes.update(owner, running).await?;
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

pub(super) fn failed_pause(owner: &Owner) -> Error {
    Error::Failed(format!("E2B failed to pause {owner}, and has only an older state of it"))
}
