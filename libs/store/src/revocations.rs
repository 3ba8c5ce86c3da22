use std::time::Duration;

use holdfast_protocol::{Name, Timestamp};

use crate::{Result, Store};

#[derive(sqlx::FromRow)]
pub struct RevocationRow {
    pub tenant: Name,
    #[sqlx(rename = "user_name")]
    pub user: Name,
    pub revoked_at: Timestamp,
}

impl Store {
    pub async fn revocation_put(&self, row: &RevocationRow) -> Result<()> {
        let upsert = sqlx::query(
            "INSERT INTO revocations AS r (tenant, user_name, revoked_at) VALUES ($1, $2, $3)
             ON CONFLICT (tenant, user_name) DO UPDATE SET revoked_at = greatest(r.revoked_at, $3), written_at = now()",
        );
        upsert.bind(&row.tenant).bind(&row.user).bind(row.revoked_at).execute(&self.pool).await?;
        Ok(())
    }

    pub async fn revocation_list(&self, written_within: Duration) -> Result<Vec<RevocationRow>> {
        let query =
            sqlx::query_as("SELECT * FROM revocations WHERE written_at > now() - make_interval(secs => $1)");
        Ok(query.bind(written_within.as_secs_f64()).fetch_all(&self.pool).await?)
    }

    /// True if more may be left.
    pub async fn revocation_prune(&self, older_than: Duration) -> Result<bool> {
        let statement = "DELETE FROM revocations WHERE (tenant, user_name) IN (
            SELECT tenant, user_name FROM revocations WHERE written_at < now() - make_interval(secs => $1) LIMIT $2)";
        self.prune(statement, older_than).await
    }
}
