//! The cloud providers' notes. Each write compares the whole entry that it replaces.

use holdfast_protocol::Timestamp;

use crate::{Result, Store, Write};

impl Store {
    pub async fn ledger_get(&self, key: &str) -> Result<Option<String>> {
        let query = sqlx::query_scalar("SELECT entry FROM ledger WHERE key = $1");
        Ok(query.bind(key).fetch_optional(&self.pool).await?)
    }

    /// With no `old`, there must be no entry yet.
    pub async fn ledger_swap(
        &self,
        key: &str,
        old: Option<&str>,
        new: &str,
        uses: &[String],
    ) -> Result<Write> {
        let query = match old {
            Some(old) => {
                sqlx::query("UPDATE ledger SET entry = $3, uses = $4 WHERE entry = $1 AND key = $2").bind(old)
            }
            None => sqlx::query(
                "INSERT INTO ledger (key, entry, uses) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING",
            ),
        };
        Ok(query.bind(key).bind(new).bind(uses).execute(&self.pool).await?.into())
    }

    pub async fn ledger_remove(&self, key: &str) -> Result<()> {
        sqlx::query("DELETE FROM ledger WHERE key = $1").bind(key).execute(&self.pool).await?;
        Ok(())
    }

    /// The keys that start with `prefix`, and when each was first written.
    pub async fn ledger_list(&self, prefix: &str) -> Result<Vec<(String, Timestamp)>> {
        let query = sqlx::query_as("SELECT key, created_at FROM ledger WHERE starts_with(key, $1)");
        Ok(query.bind(prefix).fetch_all(&self.pool).await?)
    }

    pub async fn ledger_uses(&self, image: &str) -> Result<bool> {
        let query = sqlx::query_scalar("SELECT EXISTS (SELECT FROM ledger WHERE uses @> ARRAY[$1])");
        Ok(query.bind(image).fetch_one(&self.pool).await?)
    }
}
