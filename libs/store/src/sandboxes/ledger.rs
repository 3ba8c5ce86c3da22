//! The cloud providers' notes. Each write compares the whole entry that it replaces.

use holdfast_protocol::Timestamp;
use sqlx::{query, query_scalar};

use crate::{Result, Store, Write};

impl Store {
    pub async fn ledger_get(&self, key: &str) -> Result<Option<String>> {
        let select = query_scalar!("SELECT entry FROM ledger WHERE key = $1", key);
        Ok(select.fetch_optional(&self.pool).await?)
    }

    /// With no `old`, there must be no entry yet.
    pub async fn ledger_swap(
        &self,
        key: &str,
        old: Option<&str>,
        new: &str,
        uses: &[String],
    ) -> Result<Write> {
        let swap = match old {
            Some(old) => query!(
                "UPDATE ledger SET entry = $2, uses = $3 WHERE key = $1 AND entry = $4",
                key,
                new,
                uses,
                old
            ),
            None => query!(
                "INSERT INTO ledger (key, entry, uses) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING",
                key,
                new,
                uses
            ),
        };
        Ok(swap.execute(&self.pool).await?.into())
    }

    pub async fn ledger_remove(&self, key: &str) -> Result<()> {
        query!("DELETE FROM ledger WHERE key = $1", key).execute(&self.pool).await?;
        Ok(())
    }

    /// The keys that start with `prefix`, and when each was first written.
    pub async fn ledger_list(&self, prefix: &str) -> Result<Vec<(String, Timestamp)>> {
        let select = query!("SELECT key, created_at FROM ledger WHERE starts_with(key, $1)", prefix);
        Ok(select.map(|row| (row.key, row.created_at)).fetch_all(&self.pool).await?)
    }

    pub async fn ledger_uses(&self, image: &str) -> Result<bool> {
        let select =
            query_scalar!(r#"SELECT EXISTS (SELECT FROM ledger WHERE uses @> ARRAY[$1]) AS "used!""#, image);
        Ok(select.fetch_one(&self.pool).await?)
    }
}
