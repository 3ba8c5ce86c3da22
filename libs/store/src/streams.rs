//! The lock under which NATS's streams are made, and the log's epochs, which change under it.

use holdfast_machines::epochs::{Epoch, Epochs};
use holdfast_protocol::LogEpoch;
use sqlx::{PgExecutor, query, query_scalar};

use crate::{Archived, Result, Store, Tx};

/// An advisory lock needs no table, so a restore can make the log before the schema is there.
const LOCK_KEY: i64 = i64::from_be_bytes(*b"hfstream");

/// Held until it is dropped, or its holder has been silent for the transactions' idle timeout.
pub struct StreamLock(Tx);

impl Store {
    pub async fn stream_lock(&self) -> Result<StreamLock> {
        let mut tx = self.begin(None).await?;
        tx.advisory_lock(LOCK_KEY).await?;
        Ok(StreamLock(tx))
    }

    pub async fn epochs_get(&self, log: LogEpoch) -> Result<Option<Epochs>> {
        epochs_get(&self.pool, log).await
    }
}

impl StreamLock {
    pub async fn epochs_get(&mut self, log: LogEpoch) -> Result<Option<Epochs>> {
        epochs_get(&mut *self.0.inner, log).await
    }

    /// Waits for whoever archives the partition, who may have read entries that NATS has since lost.
    pub async fn partition_take(&mut self, partition: u8, log: LogEpoch) -> Result<Archived> {
        let archived = self.0.partition_lock(partition).await?;
        self.0.partition_put(partition, log, archived.through).await?;
        Ok(archived)
    }

    /// Whether a gateway of release 0.1.0, which knows only a log's first epoch, serves beside newer services.
    pub async fn has_gateway_without_epochs(&mut self, log: LogEpoch) -> Result<bool> {
        let select = query_scalar!(
            r#"SELECT EXISTS (
                   SELECT FROM replicas, log_epochs
                   WHERE log = $1 AND ordinal = 0 AND service = 'ws-gateway' AND version = '0.1.0'
                     AND heard_at > greatest(stored_at, now() - interval '1 minute')) AS "any!""#,
            log.0.cast_signed(),
        );
        Ok(select.fetch_one(&mut *self.0.inner).await?)
    }

    /// Stores the epochs, of which the first `known` later ones were stored before, and lets go of the lock.
    pub async fn epochs_put(mut self, epochs: &Epochs, known: usize) -> Result<()> {
        let first = Epoch { id: epochs.log(), first: 0, lost: false };
        let all = || std::iter::once(&first).chain(epochs.later());
        let upsert = query!(
            "INSERT INTO log_epochs
             SELECT $1, n - 1, id, first, lost
             FROM unnest($2::bigint[], $3::bigint[], $4::bool[]) WITH ORDINALITY AS e(id, first, lost, n)
             ON CONFLICT (log, ordinal)
                 DO UPDATE SET lost = excluded.lost WHERE log_epochs.lost <> excluded.lost",
            first.id.0.cast_signed(),
            &Vec::from_iter(all().map(|epoch| epoch.id.0.cast_signed())),
            &Vec::from_iter(all().map(|epoch| epoch.first.cast_signed())),
            &Vec::from_iter(all().map(|epoch| epoch.lost)),
        );
        upsert.execute(&mut *self.0.inner).await?;
        if let Some(new) = epochs.later().get(known) {
            self.0.trim_forget_from(epochs.log(), new.first).await?;
        }
        self.0.commit().await
    }
}

/// `None` for a log whose epochs were never stored.
async fn epochs_get(from: impl PgExecutor<'_>, log: LogEpoch) -> Result<Option<Epochs>> {
    let select = query!(
        "SELECT id, first_sequence, lost FROM log_epochs WHERE log = $1 ORDER BY ordinal",
        log.0.cast_signed()
    );
    let rows = select.fetch_all(from).await?;
    let later = rows.iter().skip(1).map(|row| Epoch {
        id: LogEpoch(row.id.cast_unsigned()),
        first: row.first_sequence.cast_unsigned(),
        lost: row.lost,
    });
    Ok((!rows.is_empty()).then(|| Epochs::new(log, later)))
}
