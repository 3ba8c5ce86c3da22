//! The log's partitions, and how far each is archived.

use holdfast_protocol::{LogEpoch, Position, Timestamp};
use sqlx::{query, query_scalar};

use crate::{Result, Store, Tx};

#[derive(Clone, Copy, Debug, Default)]
pub struct Archived {
    /// The stream that it was read from.
    pub log: Option<LogEpoch>,
    pub through: u64,
}

/// How far a partition's events are counted, and their webhooks queued.
#[derive(Clone, Copy, Debug)]
pub struct Scanned {
    pub through: Position,
    /// The time of the newest of them.
    pub newest: Option<Timestamp>,
    /// What that was when the stream was last replaced.
    pub counted_until: Option<Timestamp>,
}

macro_rules! archived {
    ($row:expr) => {
        Archived {
            log: $row.log.map(|log| LogEpoch(log.cast_unsigned())),
            through: $row.archived_through.cast_unsigned(),
        }
    };
}

impl Store {
    /// Adds partitions until there are `at_least` so many. Returns how many there are.
    pub async fn partition_add(&self, at_least: u8) -> Result<u8> {
        let insert = query!(
            "INSERT INTO log_partitions (number)
             SELECT generate_series((SELECT count(*)::integer FROM log_partitions), $1 - 1) ON CONFLICT DO NOTHING",
            i32::from(at_least)
        );
        insert.execute(&self.pool).await?;
        self.partition_count().await
    }

    pub async fn partition_count(&self) -> Result<u8> {
        let select = query_scalar!(r#"SELECT count(*) AS "count!" FROM log_partitions"#);
        Ok(select.fetch_one(&self.pool).await?.try_into().unwrap_or(u8::MAX))
    }

    /// False for the database of release 0.1.0, which the operator's commands may meet.
    pub async fn partitions_exist(&self) -> Result<bool> {
        let select = query_scalar!(r#"SELECT to_regclass('log_partitions') IS NOT NULL AS "exists!""#);
        Ok(select.fetch_one(&self.pool).await?)
    }

    pub async fn partition_get(&self, partition: u8) -> Result<Archived> {
        let select = query!(
            "SELECT log, archived_through FROM log_partitions WHERE number = $1",
            i32::from(partition)
        );
        Ok(select.map(|row| archived!(row)).fetch_optional(&self.pool).await?.unwrap_or_default())
    }
}

impl Tx {
    /// The right to archive it. `None` if someone else has that.
    pub async fn partition_try_lock(&mut self, partition: u8) -> Result<Option<Archived>> {
        let select = query!(
            "SELECT log, archived_through FROM log_partitions WHERE number = $1 FOR UPDATE SKIP LOCKED",
            i32::from(partition)
        );
        Ok(select.map(|row| archived!(row)).fetch_optional(&mut *self.inner).await?)
    }

    pub(crate) async fn partition_lock(&mut self, partition: u8) -> Result<Archived> {
        let select = query!(
            "SELECT log, archived_through FROM log_partitions WHERE number = $1 FOR UPDATE",
            i32::from(partition)
        );
        Ok(select.map(|row| archived!(row)).fetch_optional(&mut *self.inner).await?.unwrap_or_default())
    }

    /// Also whether a webhook or a limit of stored bytes depends on the scan. Take the lock first.
    pub async fn partition_get_scanned(&mut self, partition: u8) -> Result<(Scanned, bool)> {
        let select = query!(
            r#"SELECT scanned_epoch, scanned_through, newest_scanned, counted_until, EXISTS (SELECT FROM webhooks WHERE disabled IS NULL)
                   OR EXISTS (SELECT FROM tenants WHERE (policy -> 'limits') || (policy -> 'user_limits') ? 'stored_bytes') AS "is_awaited!"
               FROM log_partitions WHERE number = $1"#,
            i32::from(partition)
        );
        let row = select.fetch_one(&mut *self.inner).await?;
        let through = Position {
            epoch: LogEpoch(row.scanned_epoch.cast_unsigned()),
            sequence: row.scanned_through.cast_unsigned(),
        };
        Ok((
            Scanned { through, newest: row.newest_scanned, counted_until: row.counted_until },
            row.is_awaited,
        ))
    }

    pub async fn partition_put_scanned(&mut self, partition: u8, scanned: Scanned) -> Result<()> {
        let update = query!(
            "UPDATE log_partitions SET scanned_epoch = $2, scanned_through = $3, newest_scanned = $4, counted_until = $5 WHERE number = $1",
            i32::from(partition),
            scanned.through.epoch.0.cast_signed(),
            scanned.through.sequence.cast_signed(),
            scanned.newest,
            scanned.counted_until,
        );
        update.execute(&mut *self.inner).await?;
        Ok(())
    }

    pub async fn partition_put(&mut self, partition: u8, log: LogEpoch, archived_through: u64) -> Result<()> {
        let update = query!(
            "UPDATE log_partitions SET log = $2, archived_through = $3 WHERE number = $1",
            i32::from(partition),
            log.0.cast_signed(),
            archived_through.cast_signed(),
        );
        update.execute(&mut *self.inner).await?;
        Ok(())
    }
}
