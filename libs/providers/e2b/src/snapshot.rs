//! Snapshots, which E2B keeps as templates named `holdfast_DEPLOYMENT_NAME`.
//!
//! E2B does not delete one while a sandbox that was made from it exists. So a delete first stores that the snapshot
//! is given up and then tries, and a kill first kills and then reads that. One of the two finds it free.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    time::SystemTime,
};

use holdfast_sandbox::{
    Observed, Result,
    cloud::{Account, Entry},
    owner::{Kind, Owner},
};
use serde::{Deserialize, Serialize};

use super::{E2bProvider, api::Snapshot, sandbox::failed_pause};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Saved {
    account: Account,
    #[serde(default)]
    is_given_up: bool,
}

impl Entry for Saved {
    const KIND: Kind = Kind::Snapshot;
}

impl E2bProvider {
    /// E2B snapshots only what runs. `woken` is set before a paused sandbox is woken for that.
    pub(super) async fn take_snapshot(
        &self,
        owner: &Owner,
        snapshot: &Owner,
        woken: &AtomicBool,
    ) -> Result<()> {
        // E2B would replace a snapshot of the same name.
        if self.find_snapshot(snapshot).await?.is_none() {
            let (record, detail) = self.require(owner).await?;
            match record.paused_state(&detail) {
                Some(Observed::Reverted) => return Err(failed_pause(owner)),
                Some(_) => {
                    woken.store(true, Ordering::Relaxed);
                    self.connect_or_reboot(owner, &record).await?;
                }
                None => {}
            }
            let ended = self.api.snapshot(&record.access.id, &self.template_name(snapshot)).await?;
            // This is now the state that a failed pause would leave.
            if let Some(ended) = ended.filter(|_| !woken.load(Ordering::Relaxed)) {
                self.sandboxes.update(owner, |record| record.note_work_after(ended)).await?;
            }
        }
        self.claim_snapshot(snapshot).await
    }

    async fn claim_snapshot(&self, snapshot: &Owner) -> Result<()> {
        let saved = Saved { account: self.account.clone(), is_given_up: false };
        self.snapshots.claim(snapshot, saved).await.map(drop)
    }

    /// The id to create a sandbox from.
    pub(super) async fn find_snapshot(&self, snapshot: &Owner) -> Result<Option<String>> {
        let id = self.snapshot_id(snapshot).await?;
        match self.snapshots.get(snapshot).await? {
            Some(saved) if saved.is_given_up => return Ok(None),
            Some(saved) if saved.account != self.account => {
                id.as_ref().ok_or_else(|| Account::mismatch("e2b", snapshot))?;
                self.snapshots.update(snapshot, |saved| saved.account = self.account.clone()).await?;
            }
            _ => {}
        }
        Ok(id)
    }

    pub(super) async fn remove_snapshot(&self, snapshot: &Owner) -> Result<()> {
        self.claim_snapshot(snapshot).await?;
        self.snapshots.update(snapshot, |saved| saved.is_given_up = true).await?;
        self.remove_if_given_up(snapshot).await
    }

    pub(super) async fn remove_if_given_up(&self, snapshot: &Owner) -> Result<()> {
        if !self.is_given_up(snapshot).await? {
            return Ok(());
        }
        match self.snapshot_id(snapshot).await? {
            Some(id) if !self.api.delete_snapshot(&id).await? => Ok(()),
            _ => self.snapshots.remove(snapshot).await,
        }
    }

    async fn is_given_up(&self, snapshot: &Owner) -> Result<bool> {
        Ok(self.snapshots.get(snapshot).await?.is_some_and(|saved| saved.is_given_up))
    }

    /// All but those that only wait for a sandbox to go. E2B does not date them; the ledger dates those that it knows.
    pub(super) async fn listed_snapshots(&self) -> Result<Vec<(Owner, SystemTime)>> {
        let at_e2b = self.api.list_snapshots(None).await?;
        let at_e2b = at_e2b.iter().filter_map(|found| Some((self.owner_of(found)?, SystemTime::UNIX_EPOCH)));
        let (mut all, mut listed) = (Vec::from_iter(at_e2b), Vec::new());
        all.extend(self.snapshots.list().await?);
        for (snapshot, date) in all {
            if !(self.is_given_up(&snapshot).await?
                && self.ledger.uses(&self.template_name(&snapshot)).await?)
            {
                listed.push((snapshot, date));
            }
        }
        Ok(listed)
    }

    async fn snapshot_id(&self, snapshot: &Owner) -> Result<Option<String>> {
        let named = self.api.list_snapshots(Some(&self.template_name(snapshot))).await?;
        Ok(named
            .into_iter()
            .find(|found| self.owner_of(found).as_ref() == Some(snapshot))
            .map(|found| found.id))
    }

    pub(super) fn template_name(&self, snapshot: &Owner) -> String {
        format!("holdfast_{}_{}", self.deployment, snapshot.name())
    }

    pub(super) fn owner_named(&self, template: &str) -> Option<Owner> {
        let (deployment, name) = template.strip_prefix("holdfast_")?.split_once('_')?;
        Owner::parse(Kind::Snapshot, name).filter(|_| deployment == self.deployment.as_str())
    }

    fn owner_of(&self, snapshot: &Snapshot) -> Option<Owner> {
        snapshot.names.iter().find_map(|full| self.owner_named(full.rsplit('/').next()?.split(':').next()?))
    }
}
