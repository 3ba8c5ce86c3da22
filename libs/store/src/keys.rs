//! The record of a tenant's service keys.

use holdfast_protocol::{KeyId, Name, tenant::ServiceKey};
use sqlx::query;

use crate::{Result, Tx};

impl Tx {
    /// Those that have not expired, oldest first.
    pub async fn key_list(&mut self, tenant: &Name) -> Result<Vec<ServiceKey>> {
        let select = query!(
            r#"SELECT id AS "id: KeyId", name AS "name: Name", created_at, expires_at FROM service_keys
               WHERE tenant = $1 AND expires_at > now() ORDER BY id"#,
            tenant.as_str()
        );
        let select = select.map(|row| ServiceKey {
            id: row.id,
            name: row.name,
            created_at: row.created_at,
            expires_at: row.expires_at,
            token: None,
        });
        Ok(select.fetch_all(&mut *self.inner).await?)
    }

    pub async fn key_insert(&mut self, tenant: &Name, key: &ServiceKey) -> Result<()> {
        let insert = query!(
            "WITH expired AS (DELETE FROM service_keys WHERE tenant = $2 AND expires_at <= now())
             INSERT INTO service_keys VALUES ($1, $2, $3, $4, $5)",
            key.id as _,
            tenant.as_str(),
            key.name as _,
            key.created_at,
            key.expires_at,
        );
        insert.execute(&mut *self.inner).await?;
        Ok(())
    }

    /// False if the tenant has no such key.
    pub async fn key_revoke(&mut self, tenant: &Name, id: KeyId) -> Result<bool> {
        let revoke = query!(
            "WITH revoked AS (DELETE FROM service_keys WHERE tenant = $1 AND id = $2 RETURNING created_at)
             INSERT INTO revocations AS r (tenant, user_name, revoked_at) SELECT $1, $3, created_at FROM revoked
             ON CONFLICT (tenant, user_name) DO UPDATE SET revoked_at = greatest(r.revoked_at, excluded.revoked_at), written_at = now()",
            tenant.as_str(),
            id as _,
            id.to_string(),
        );
        Ok(revoke.execute(&mut *self.inner).await?.rows_affected() > 0)
    }
}
