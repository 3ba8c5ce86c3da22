//! Filesystem snapshots, which Modal keeps as images.
//!
//! Sandboxes and snapshots share images, and the ledger counts who uses each. A user first writes that it
//! has let go and then reads the others, so of two that let go at once, one sees that it was the last.

use holdfast_sandbox::{
    Error, Observed, Result,
    cloud::{Account, Entry},
    owner::{Kind, Owner},
};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{
    ModalProvider,
    record::{Leftover, Record, Run},
    uuid_from,
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Saved {
    account: Account,
    image: String,
    is_given_up: bool,
}

impl Entry for Saved {
    const KIND: Kind = Kind::Snapshot;

    fn uses(&self) -> Vec<String> {
        Vec::from_iter((!self.is_given_up).then(|| self.image.clone()))
    }
}

impl ModalProvider {
    /// One that does not run has an image already, so this neither wakes it nor needs its memory.
    pub(super) async fn take_snapshot(&self, owner: &Owner, snapshot: &Owner) -> Result<()> {
        if self.snapshots.get(snapshot).await?.is_some() {
            return Ok(());
        }
        let record = self.require(owner).await?;
        let image = match (self.state_of(&record).await?, record.stage.run(), &record.files) {
            (Observed::Running(_), Some(run), _) => {
                let digest = Sha256::digest(format!("{}\n{}", run.id, snapshot.name()));
                let key = uuid_from(digest.first_chunk().copied().unwrap_or_default());
                let image = self.image_of(owner, &record, run, &key).await?;
                // Should Modal end the sandbox, this is the newest that it can come back from.
                self.advance(owner, &record.stage, |record| record.set_files(Some(image.clone()))).await?;
                image
            }
            (Observed::Missing, ..) => return Err(owner.not_found()),
            (_, _, Some(files)) if record.files_are_current => files.clone(),
            _ => {
                return Err(Error::Failed(format!("{owner} has ended, and only older files of it are kept")));
            }
        };
        self.snapshots
            .claim(snapshot, Saved { account: self.account.clone(), image, is_given_up: false })
            .await?;
        self.tidy_if_possible(owner).await;
        Ok(())
    }

    /// A new image of a running sandbox. If it has ended, the error says what is left of it.
    pub(super) async fn image_of(
        &self,
        owner: &Owner,
        record: &Record,
        run: &Run,
        key: &str,
    ) -> Result<String> {
        match self.api.save_files(run, key).await {
            Err(error) if !self.runs(run).await? => {
                Err(record.remains().expect_running(owner).err().unwrap_or(error))
            }
            outcome => outcome,
        }
    }

    /// Its image, if Modal still has that.
    pub(super) async fn find_snapshot(&self, snapshot: &Owner) -> Result<Option<String>> {
        let Some(saved) = self.snapshots.get(snapshot).await?.filter(|saved| !saved.is_given_up) else {
            return Ok(None);
        };
        let is_there = self.api.has_image(&saved.image).await?;
        if saved.account != self.account {
            if !is_there {
                return Err(Account::mismatch("modal", snapshot));
            }
            self.snapshots.update(snapshot, |saved| saved.account = self.account.clone()).await?;
        }
        Ok(is_there.then_some(saved.image))
    }

    pub(super) async fn remove_snapshot(&self, snapshot: &Owner) -> Result<()> {
        if let Some(saved) = self.snapshots.update(snapshot, |saved| saved.is_given_up = true).await? {
            self.release(&saved.image).await?;
            self.snapshots.remove(snapshot).await?;
        }
        Ok(())
    }

    /// Deletes an image unless some sandbox or snapshot still uses it.
    pub(super) async fn release(&self, image: &str) -> Result<()> {
        if self.ledger.uses(image).await? {
            Ok(())
        } else {
            self.api.remove(&Leftover::Image(image.into())).await
        }
    }
}
