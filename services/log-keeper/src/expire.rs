//! Drops from the archive what is past retention or its session's allowance, and all of a deleted session.

use std::time::Duration;

use holdfast_protocol::Timestamp;
use holdfast_service::{Backends, reconcile::Pass};
use holdfast_store::Expiry;
use parking_lot::Mutex;

/// A deletion may commit this long after its time, and an archiver that did not see it later still.
const LATE_COMMITS: Duration = Duration::from_mins(2);

pub struct Expirer {
    backends: Backends,
    /// It only spares a look at sessions that were dealt with long ago.
    erased_before: Mutex<Timestamp>,
}

impl Expirer {
    pub fn new(backends: &Backends) -> Self {
        Self { backends: backends.clone(), erased_before: Mutex::new(Timestamp::UNIX_EPOCH) }
    }

    pub async fn drop_batch(&self) -> anyhow::Result<Pass> {
        let settings = &self.backends.settings;
        let expiry = Expiry {
            retention: settings.log.retention,
            session_max_bytes: settings.log.session_max_size,
            keep_deleted: settings.log.keep_deleted.unwrap_or_default(),
            erased_before: *self.erased_before.lock(),
            keep_ended: settings.heartbeat.keep_records,
        };
        let mut tx = self.backends.begin().await?;
        let (found_any, now) = (tx.archive_expire(expiry).await?, tx.now());
        tx.commit().await?;
        if !found_any {
            *self.erased_before.lock() = now - expiry.keep_deleted - LATE_COMMITS;
        }
        Ok(Pass::more_if(found_any))
    }

    pub async fn drop_batch_for_tenants(&self) -> anyhow::Result<Pass> {
        let mut tx = self.backends.begin().await?;
        let found_any = tx.archive_expire_for_tenants().await?;
        tx.commit().await?;
        Ok(Pass::more_if(found_any))
    }
}
