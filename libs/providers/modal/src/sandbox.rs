//! Making, finding and removing a sandbox.

use std::{
    collections::BTreeSet,
    time::{Duration, SystemTime},
};

use holdfast_guest_wire as guest;
use holdfast_sandbox::{
    Endpoints, Error, Observed, Result, SnapshotName, Spec,
    cloud::Account,
    owner::{Kind, Owner},
};
use tokio::time::{Instant, timeout_at};

use super::{
    ModalProvider,
    record::{Definition, Leftover, Record, Run, Stage},
};

/// Modal allows 63 characters, and a launch adds nine.
const MAX_NAME: usize = 54;

impl ModalProvider {
    pub(super) async fn create_sandbox(
        &self,
        owner: &Owner,
        image: &str,
        spec: &Spec,
        from: Option<&SnapshotName>,
    ) -> Result<Endpoints> {
        if owner.name().len() > MAX_NAME {
            return Err(Error::Invalid(format!("Modal takes names of up to {MAX_NAME} characters")));
        }
        if self.sandboxes.get(owner).await?.is_none() {
            let base = match from.map(Owner::from) {
                Some(snapshot) => {
                    Some(self.find_snapshot(&snapshot).await?.ok_or_else(|| snapshot.not_found())?)
                }
                None if self.api.has_image(image).await? => None,
                None => return Err(Error::Invalid(format!("Modal has no image with the id {image:?}"))),
            };
            let secret = self.api.create_secret(&spec.variables()).await?;
            let definition = Definition {
                image: image.into(),
                command: if spec.guest {
                    guest::command_line(guest::PATH, &spec.command)
                } else {
                    spec.command.clone()
                },
                ports: spec.ports.clone(),
                secret: secret.clone(),
                milli_cpu: spec.limits.cpus.map_or(0, |cpus| (cpus * 1000.0) as u32),
                memory_mb: spec
                    .limits
                    .memory
                    .map_or(0, |size| (size.as_u64() >> 20).try_into().unwrap_or(u32::MAX)),
            };
            let record =
                self.sandboxes.claim(owner, Record::new(self.account.clone(), definition, base)).await?;
            if record.definition().secret != secret {
                self.api.remove(&Leftover::Secret(secret)).await?;
            }
        }
        self.start(owner, true).await
    }

    /// Launches it on its files unless it runs. Only if `is_new` may it have none yet.
    pub(super) async fn start(&self, owner: &Owner, is_new: bool) -> Result<Endpoints> {
        loop {
            let record = self.require(owner).await?;
            if let Stage::Launching { memory: None, .. } = record.stage {
                self.launch(owner, &record).await?;
                continue;
            }
            match self.state_of(&record).await? {
                Observed::Exited | Observed::Reverted => {}
                Observed::Missing if is_new && record.stage == Stage::Down => {}
                other => return other.expect_running(owner),
            }
            let launching = Self::launching(owner, None);
            self.advance(owner, &record.stage, |record| {
                record.end_run(launching.clone());
                record.rebase(record.files.clone().or_else(|| record.base.clone()));
            })
            .await?;
        }
    }

    pub(super) fn launching(owner: &Owner, memory: Option<String>) -> Stage {
        let name = format!("{}.{:08x}", owner.name(), rand::random::<u32>());
        Stage::Launching { name, memory, since: SystemTime::now() }
    }

    /// As `launch`, but a restore that still waits for a machine at `deadline` is given up, and its memory with it.
    pub(super) async fn launch_by(&self, owner: &Owner, record: &Record, deadline: Instant) -> Result<()> {
        let Stage::Launching { name, memory: Some(_), .. } = &record.stage else {
            return self.launch(owner, record).await;
        };
        if let Ok(outcome) = timeout_at(deadline, self.launch(owner, record)).await {
            return outcome;
        }
        // A Modal that does not answer at all is no reason to give anything up.
        self.api.find(name).await?;
        if self.advance(owner, &record.stage, |record| record.end_run(Stage::Down)).await? {
            self.tidy_if_possible(owner).await;
            let waited = self.restore_timeout;
            return Err(Error::Failed(format!(
                "Modal did not restore the memory of {owner} within {waited:?}"
            )));
        }
        Ok(())
    }

    /// Takes a record on from `Launching`. A lasting failure puts it back as it was before.
    async fn launch(&self, owner: &Owner, record: &Record) -> Result<()> {
        let Stage::Launching { name, memory, since } = &record.stage else { return Ok(()) };
        let (outcome, before) =
            match (self.bring_up(owner, record, name, memory.as_deref(), *since).await, memory) {
                (Ok(Some(run)), _) => return self.adopt(owner, &record.stage, run).await,
                (Ok(None), _) => {
                    (Error::Failed(format!("the memory snapshot of {owner} has expired")), Stage::Down)
                }
                (Err(error), _) if !error.is_permanent() => return Err(error),
                (Err(error), Some(memory)) => (error, Stage::Checkpointed { memory: memory.clone() }),
                (Err(error), None) => (error, Stage::Down),
            };
        if self.advance(owner, &record.stage, |record| record.end_run(before.clone())).await? {
            self.tidy_if_possible(owner).await;
            return Err(outcome);
        }
        Ok(())
    }

    /// `None` if its memory snapshot is gone.
    async fn bring_up(
        &self,
        owner: &Owner,
        record: &Record,
        name: &str,
        memory: Option<&str>,
        since: SystemTime,
    ) -> Result<Option<Run>> {
        // Two of it must never run at once.
        for leftover in record
            .leftovers
            .iter()
            .filter(|leftover| matches!(leftover, Leftover::Sandbox(_) | Leftover::Named(_)))
        {
            self.clear(owner, leftover).await?;
        }
        let (image, now) = (record.base.as_ref().unwrap_or(&record.definition().image), SystemTime::now());
        // An earlier try whose reply was lost is known by its name.
        let (id, began) = match (self.api.find(name).await?, memory) {
            (Some(id), _) => (Some(id), since),
            (None, Some(memory)) => (self.api.restore(record.version(), name, memory).await?, now),
            (None, None) => {
                (Some(self.api.create(record.version(), name, record.definition(), image).await?), now)
            }
        };
        let Some(id) = id else { return Ok(None) };
        let task = self.api.task(&id).await?;
        let endpoints = self.api.tunnels(&id, &record.definition().ports).await?;
        Ok(Some(Run { id, task, endpoints, ends_at: began + self.max_run }))
    }

    async fn adopt(&self, owner: &Owner, launching: &Stage, run: Run) -> Result<()> {
        let adopted = self.sandboxes.update(owner, |record| {
            if record.stage == *launching {
                (record.stage, record.files_are_current) = (Stage::Running(run.clone()), false);
            }
        });
        // We were so late that it has moved on, and what we made is nobody's.
        if adopted.await?.is_none_or(|record| record.stage.run().is_none_or(|current| current.id != run.id)) {
            self.api.terminate(&run.id).await?;
        }
        Ok(())
    }

    pub(super) async fn observe(&self, owner: &Owner) -> Result<Observed> {
        match self.find(owner).await? {
            Some(record) => self.state_of(&record).await,
            None => Ok(Observed::Missing),
        }
    }

    pub(super) async fn state_of(&self, record: &Record) -> Result<Observed> {
        Ok(match &record.stage {
            Stage::Running(run) | Stage::Saving { run, .. } | Stage::Sealing { run, .. }
                if self.runs(run).await? =>
            {
                Observed::Running(run.endpoints.clone())
            }
            _ => record.remains(),
        })
    }

    pub(super) async fn runs(&self, run: &Run) -> Result<bool> {
        Ok(self.api.is_running(&run.id).await? == Some(true))
    }

    pub(super) async fn remove_sandbox(&self, owner: &Owner) -> Result<()> {
        if self.sandboxes.update(owner, Record::give_up_all).await?.is_some() {
            self.tidy(owner).await?;
            return self.sandboxes.remove(owner).await;
        }
        for (_, id, _) in self.listed().await?.iter().filter(|(found, ..)| found == owner) {
            self.api.terminate(id).await?;
        }
        Ok(())
    }

    /// What runs in this deployment's app: whose it is, its id, and since when.
    pub(super) async fn listed(&self) -> Result<Vec<(Owner, String, SystemTime)>> {
        let ours = |info: super::wire::SandboxInfo| {
            let owner = Owner::parse(Kind::Sandbox, info.name.split_once('.')?.0)?;
            let since =
                SystemTime::UNIX_EPOCH.checked_add(Duration::try_from_secs_f64(info.created_at).ok()?)?;
            Some((owner, info.id, since))
        };
        Ok(self.api.list().await?.into_iter().filter_map(ours).collect())
    }

    /// Applies `change` if the record is still at `stage`. False if a rival has moved it on.
    pub(super) async fn advance(
        &self,
        owner: &Owner,
        stage: &Stage,
        change: impl Fn(&mut Record) + Send + Sync,
    ) -> Result<bool> {
        let mut applied = false;
        let updated = self.sandboxes.update(owner, |record| {
            applied = record.stage == *stage;
            if applied {
                change(record);
            }
        });
        Ok(updated.await?.is_some() && applied)
    }

    pub(super) async fn tidy(&self, owner: &Owner) -> Result<()> {
        let all = self.sandboxes.get(owner).await?.into_iter().flat_map(|record| record.leftovers);
        for leftover in BTreeSet::from_iter(all) {
            self.clear(owner, &leftover).await?;
        }
        Ok(())
    }

    /// What is left stays on record for the next call.
    pub(super) async fn tidy_if_possible(&self, owner: &Owner) {
        if let Err(error) = self.tidy(owner).await {
            tracing::warn!("tidying up after {owner}: {error}");
        }
    }

    async fn clear(&self, owner: &Owner, leftover: &Leftover) -> Result<()> {
        match leftover {
            Leftover::Image(image) => self.release(image).await?,
            other => self.api.remove(other).await?,
        }
        self.sandboxes
            .update(owner, |record| record.leftovers.retain(|other| other != leftover))
            .await
            .map(drop)
    }

    async fn find(&self, owner: &Owner) -> Result<Option<Record>> {
        let record = self.sandboxes.get(owner).await?;
        let Some(known) = record.as_ref().filter(|record| record.account != self.account) else {
            return Ok(record);
        };
        let is_seen = match (known.stage.run(), known.files.as_ref().or(known.base.as_ref())) {
            (_, Some(image)) => self.api.has_image(image).await?,
            (Some(run), None) => self.api.is_running(&run.id).await?.is_some(),
            (None, None) => true,
        };
        if !is_seen {
            return Err(Account::mismatch("modal", owner));
        }
        self.sandboxes.update(owner, |record| record.account = self.account.clone()).await
    }

    pub(super) async fn require(&self, owner: &Owner) -> Result<Record> {
        self.find(owner).await?.ok_or_else(|| owner.not_found())
    }
}
