use std::time::Duration;

use holdfast_protocol::{Name, Timestamp};
use sqlx::{query, query_as};

use crate::{PRUNE_BATCH, Result, Store};

pub struct RevocationRow {
    pub tenant: Name,
    pub user: Name,
    pub revoked_at: Timestamp,
}

impl Store {
    pub async fn revocation_put(&self, row: &RevocationRow) -> Result<()> {
        let upsert = query!(
            "INSERT INTO revocations AS r (tenant, user_name, revoked_at) VALUES ($1, $2, $3)
             ON CONFLICT (tenant, user_name)
                 DO UPDATE SET revoked_at = greatest(r.revoked_at, $3), written_at = now()",
            row.tenant.as_str(),
            row.user.as_str(),
            row.revoked_at,
        );
        upsert.execute(&self.pool).await?;
        Ok(())
    }

    pub async fn revocation_list(&self, written_within: Duration) -> Result<Vec<RevocationRow>> {
        let select = query_as!(
            RevocationRow,
            r#"SELECT tenant AS "tenant: Name", user_name AS "user: Name", revoked_at FROM revocations
               WHERE written_at > now() - make_interval(secs => $1)"#,
            written_within.as_secs_f64(),
        );
        Ok(select.fetch_all(&self.pool).await?)
    }

    /// True if more may be left.
    pub async fn revocation_prune(&self, older_than: Duration) -> Result<bool> {
        let delete = query!(
            "DELETE FROM revocations WHERE (tenant, user_name) IN (
                 SELECT tenant, user_name FROM revocations
                 WHERE written_at < now() - make_interval(secs => $1) LIMIT $2)",
            older_than.as_secs_f64(),
            PRUNE_BATCH,
        );
        self.prune(delete).await
    }
}
