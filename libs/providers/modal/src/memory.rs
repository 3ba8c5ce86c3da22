//! Memory snapshots and halts, which both end the sandbox, and so both save its files first.
//!
//! Each function takes one stage at a time and reads the record again, so it carries on from wherever an
//! earlier caller, or a rival, has got to.

use std::time::SystemTime;

use holdfast_sandbox::{Endpoints, Error, Observed, Result, owner::Owner};
use tokio::time::Instant;

use super::{
    ModalProvider, fresh_key,
    record::{Record, Run, Stage},
    version::Version,
};

impl ModalProvider {
    pub(super) async fn checkpoint_sandbox(&self, owner: &Owner, restore_by: Instant) -> Result<()> {
        loop {
            let record = self.require(owner).await?;
            match &record.stage {
                Stage::Running(_) if record.memory_has_expired() => {
                    return Err(Error::Failed(format!(
                        "a memory snapshot of {owner} would have expired already"
                    )));
                }
                Stage::Running(run) => self.begin_saving(owner, &record, run).await?,
                // An earlier try was given up, and it has worked on since.
                Stage::Sealing { run, .. } if !record.files_are_current && self.runs(run).await? => {
                    self.begin_saving(owner, &record, run).await?;
                }
                Stage::Saving { run, key } => {
                    let (until, next_key) = (SystemTime::now() + self.memory_kept, fresh_key());
                    let sealing = |record: &mut Record| {
                        record.stage = Stage::Sealing { run: run.clone(), key: next_key.clone() };
                        record.memory_until.get_or_insert(until);
                    };
                    self.save(owner, &record, run, key, sealing).await?;
                }
                Stage::Sealing { .. } | Stage::Sealed { .. } => self.seal(owner, &record).await?,
                Stage::Launching { .. } => self.launch_by(owner, &record, restore_by).await?,
                Stage::Checkpointed { .. } => {
                    self.tidy_if_possible(owner).await;
                    return Ok(());
                }
                Stage::Down | Stage::Removing => return record.remains().expect_running(owner).map(drop),
            }
        }
    }

    pub(super) async fn halt_sandbox(&self, owner: &Owner) -> Result<()> {
        loop {
            let record = self.require(owner).await?;
            match (&record.stage, self.state_of(&record).await?) {
                (_, Observed::Missing) => return Err(owner.not_found()),
                (Stage::Saving { run, key }, Observed::Running(_)) => {
                    self.save(owner, &record, run, key, |record| record.end_run(Stage::Down)).await?;
                }
                (Stage::Running(run) | Stage::Sealing { run, .. }, Observed::Running(_)) => {
                    self.begin_saving(owner, &record, run).await?;
                }
                _ => return self.tidy(owner).await,
            }
        }
    }

    pub(super) async fn resume_sandbox(&self, owner: &Owner, restore_by: Instant) -> Result<Endpoints> {
        loop {
            let record = self.require(owner).await?;
            let stage = &record.stage;
            match stage {
                // The caller is about to use it, so whatever was being saved is out of date. That is stored
                // before Modal is asked anything, since the caller may go ahead even if this call fails.
                Stage::Saving { run, .. } => {
                    self.advance(owner, stage, |record| record.stage = Stage::Running(run.clone())).await?;
                }
                Stage::Sealing { .. } if record.files_are_current => {
                    self.advance(owner, stage, |record| record.files_are_current = false).await?;
                }
                _ if record.memory_has_expired() => {
                    return self.state_of(&record).await?.expect_running(owner);
                }
                Stage::Sealing { .. } | Stage::Sealed { .. } => match self.seal(owner, &record).await {
                    Err(error) if !error.is_permanent() => return Err(error),
                    _ => {}
                },
                Stage::Checkpointed { memory } => {
                    let launching = Self::launching(owner, Some(memory.clone()));
                    self.advance(owner, stage, |record| record.stage = launching.clone()).await?;
                }
                Stage::Launching { memory: Some(_), .. } => {
                    self.launch_by(owner, &record, restore_by).await?
                }
                _ => return self.state_of(&record).await?.expect_running(owner),
            }
        }
    }

    async fn begin_saving(&self, owner: &Owner, record: &Record, run: &Run) -> Result<()> {
        let saving = Stage::Saving { run: run.clone(), key: fresh_key() };
        self.advance(owner, &record.stage, |record| record.stage = saving.clone()).await.map(drop)
    }

    /// Takes a record on from `Saving`: stores an image of its files, together with what `then` changes.
    async fn save(
        &self,
        owner: &Owner,
        record: &Record,
        run: &Run,
        key: &str,
        then: impl Fn(&mut Record) + Send + Sync,
    ) -> Result<()> {
        let image = match self.image_of(owner, record, run, key).await {
            Ok(image) => image,
            Err(error) if !error.is_permanent() => return Err(error),
            Err(error) => {
                let back =
                    self.advance(owner, &record.stage, |record| record.stage = Stage::Running(run.clone()));
                return if back.await? { Err(error) } else { Ok(()) };
            }
        };
        let stored = self.advance(owner, &record.stage, |record| {
            record.set_files(Some(image.clone()));
            record.files_are_current = true;
            then(record);
        });
        if stored.await? { Ok(()) } else { self.release(&image).await }
    }

    /// Takes a record on from `Sealing` or `Sealed`. After a lasting failure it is `Running` or `Down`.
    async fn seal(&self, owner: &Owner, record: &Record) -> Result<()> {
        let stage = &record.stage;
        let (run, outcome) = match stage {
            Stage::Sealing { run, key } => (run, self.ask_for_memory(owner, record, run, key).await),
            Stage::Sealed { run, memory } => (run, self.await_memory(owner, stage, run, memory).await),
            _ => return Ok(()),
        };
        let error = match outcome {
            Err(error) if error.is_permanent() => error,
            other => return other,
        };
        let runs = self.runs(run).await?;
        let back = self.advance(owner, stage, |record| {
            record.stage = if runs { Stage::Running(run.clone()) } else { Stage::Down };
            record.files_are_current &= !runs;
        });
        if back.await? { Err(error) } else { Ok(()) }
    }

    /// The id is stored before anything waits for the snapshot: it is now the only way to the memory.
    async fn ask_for_memory(&self, owner: &Owner, record: &Record, run: &Run, key: &str) -> Result<()> {
        let has_ended = !self.runs(run).await?;
        let is_repeat_at_v2 = has_ended && record.version() == Version::V2;
        let memory = match self.api.save_memory(run, key).await {
            // A V2 sandbox takes its own snapshot, so once it has ended there is nobody to ask again.
            Err(Error::Unavailable(why)) if is_repeat_at_v2 => {
                return Err(Error::Failed(format!(
                    "{owner} ended before its memory snapshot had an id: {why}"
                )));
            }
            outcome => outcome?,
        };
        let sealed = self.advance(owner, &record.stage, |record| {
            record.stage = Stage::Sealed { run: run.clone(), memory: memory.clone() };
            record.memories.push(memory.clone());
            // Then it was the first request that ended it, right after its files were saved.
            record.files_are_current |= has_ended;
        });
        sealed.await.map(drop)
    }

    async fn await_memory(&self, owner: &Owner, stage: &Stage, run: &Run, memory: &str) -> Result<()> {
        self.api.await_memory(run, memory).await?;
        let checkpointed = Stage::Checkpointed { memory: memory.into() };
        self.advance(owner, stage, |record| record.end_run(checkpointed.clone())).await.map(drop)
    }
}
