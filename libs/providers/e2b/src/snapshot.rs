//! Snapshots, which E2B keeps as templates named `holdfast_DEPLOYMENT_NAME`.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    time::SystemTime,
};

use holdfast_sandbox::{
    Result,
    cloud::{Account, Entry},
    owner::{Kind, Owner},
};
use serde::{Deserialize, Serialize};

use super::{E2bProvider, api::Snapshot};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Saved {
    account: Account,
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
            if detail.is_paused() {
                woken.store(true, Ordering::Relaxed);
                self.connect(owner, &record).await?;
            }
            self.api.snapshot(&record.access.id, &self.template_name(snapshot)).await?;
        }
        self.snapshots.claim(snapshot, Saved { account: self.account.clone() }).await.map(drop)
    }

    /// The id to create a sandbox from.
    pub(super) async fn find_snapshot(&self, snapshot: &Owner) -> Result<Option<String>> {
        let id = self.snapshot_id(snapshot).await?;
        if self.snapshots.get(snapshot).await?.is_some_and(|saved| saved.account != self.account) {
            id.as_ref().ok_or_else(|| Account::mismatch("e2b", snapshot))?;
            self.snapshots.update(snapshot, |saved| saved.account = self.account.clone()).await?;
        }
        Ok(id)
    }

    pub(super) async fn remove_snapshot(&self, snapshot: &Owner) -> Result<()> {
        if let Some(id) = self.snapshot_id(snapshot).await? {
            self.api.delete_snapshot(&id).await?;
        }
        self.snapshots.remove(snapshot).await
    }

    /// E2B does not date them; the ledger dates those that it knows.
    pub(super) async fn listed_snapshots(&self) -> Result<Vec<(Owner, SystemTime)>> {
        let all = self.api.list_snapshots(None).await?;
        Ok(all.iter().filter_map(|found| Some((self.owner_of(found)?, SystemTime::UNIX_EPOCH))).collect())
    }

    async fn snapshot_id(&self, snapshot: &Owner) -> Result<Option<String>> {
        let named = self.api.list_snapshots(Some(&self.template_name(snapshot))).await?;
        Ok(named
            .into_iter()
            .find(|found| self.owner_of(found).as_ref() == Some(snapshot))
            .map(|found| found.id))
    }

    fn template_name(&self, snapshot: &Owner) -> String {
        format!("holdfast_{}_{}", self.deployment, snapshot.name())
    }

    fn owner_of(&self, snapshot: &Snapshot) -> Option<Owner> {
        snapshot.names.iter().find_map(|full| {
            let bare = full.rsplit('/').next()?.split(':').next()?;
            let (deployment, name) = bare.strip_prefix("holdfast_")?.split_once('_')?;
            Owner::parse(Kind::Snapshot, name).filter(|_| deployment == self.deployment.as_str())
        })
    }
}
