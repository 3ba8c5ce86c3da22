//! Whether Postgres can store. With a full disk it still answers reads, and the writes that fit its pages.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::{Result, Store};

const DISK_FULL: &str = "53100";

/// For the whole process, because every query's error passes [`note`], and none knows its store.
static DOUBTS_WRITES: AtomicBool = AtomicBool::new(false);

pub(crate) fn note(error: &sqlx::Error) {
    if error.as_database_error().and_then(|error| error.code()).is_some_and(|code| code == DISK_FULL) {
        DOUBTS_WRITES.store(true, Ordering::Relaxed);
    }
}

impl Store {
    /// Fails unless the server answers and, if a write has found its disk full, has room again.
    pub async fn check(&self) -> Result<()> {
        if DOUBTS_WRITES.load(Ordering::Relaxed) {
            self.check_writes().await
        } else {
            self.now().await.map(drop)
        }
    }

    /// Fills a new table's first page, which takes room on the disk, and undoes it.
    pub async fn check_writes(&self) -> Result<()> {
        let (mut tx, _turn) = self.pool.begin().await?;
        sqlx::raw_sql("CREATE TABLE disk_check AS SELECT 1").execute(&mut *tx).await?;
        tx.rollback().await?;
        DOUBTS_WRITES.store(false, Ordering::Relaxed);
        Ok(())
    }
}
