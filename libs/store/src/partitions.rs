//! The log's partitions, and how far each is archived.

use holdfast_protocol::LogEpoch;
use sqlx::{query, query_scalar};

use crate::{Result, Store, Tx};

#[derive(Clone, Copy, Debug, Default)]
pub struct Archived {
    /// The stream that it was read from.
    pub log: Option<LogEpoch>,
    pub through: u64,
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
