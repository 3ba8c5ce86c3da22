//! Tenants, and the secrets that their sessions inherit.

use std::{collections::BTreeMap, time::Duration};

use holdfast_protocol::{
    Name, Timestamp,
    tenant::{Tenant, TenantPolicy},
};
use sqlx::{query, types::Json};

use crate::{Result, Store, Tx};

#[derive(Clone, Copy, Debug, PartialEq, Eq, sqlx::Type)]
#[sqlx(type_name = "text", rename_all = "snake_case")]
pub enum TenantStatus {
    Active,
    Suspended,
    Erasing,
    /// As if there were no row.
    Erased,
}

impl TenantStatus {
    pub fn is_suspended(self) -> bool {
        matches!(self, Self::Suspended | Self::Erasing)
    }
}

#[derive(Clone, Debug)]
pub struct TenantRow {
    pub name: Name,
    pub policy: TenantPolicy,
    pub status: TenantStatus,
    /// At its limit of stored bytes.
    pub is_full: bool,
    pub full_users: Vec<String>,
    pub secret_names: Vec<String>,
    pub created_at: Timestamp,
}

impl From<TenantRow> for Tenant {
    fn from(TenantRow { name, policy, status, secret_names, created_at, .. }: TenantRow) -> Self {
        Self { name, policy, suspended: status.is_suspended(), secret_names, created_at, used: None }
    }
}

/// A query for [`TenantRow`]s, from the rest of its text and its arguments.
macro_rules! select_tenants {
    ($rest:literal $(, $argument:expr)*) => {
        query!(
            r#"SELECT name AS "name: Name", policy AS "policy: Json<TenantPolicy>", status AS "status: TenantStatus",
                   is_full, full_users, created_at,
                   ARRAY(SELECT name FROM tenant_secrets WHERE tenant = t.name ORDER BY name) AS "secret_names!"
               FROM tenants t "# + $rest
            $(, $argument)*
        )
        .map(|row| TenantRow {
            name: row.name,
            policy: row.policy.0,
            status: row.status,
            is_full: row.is_full,
            full_users: row.full_users,
            secret_names: row.secret_names,
            created_at: row.created_at,
        })
    };
}

impl Store {
    pub async fn tenant_get(&self, name: &Name) -> Result<Option<TenantRow>> {
        let select = select_tenants!("WHERE name = $1 AND status <> 'erased'", name.as_str());
        Ok(select.fetch_optional(&self.pool).await?)
    }

    pub async fn tenant_list(&self, after: Option<&Name>, limit: u32) -> Result<Vec<TenantRow>> {
        let select = select_tenants!(
            "WHERE name > $1 AND status <> 'erased' ORDER BY name LIMIT $2",
            after.map_or("", Name::as_str),
            i64::from(limit)
        );
        Ok(select.fetch_all(&self.pool).await?)
    }

    /// All of them without `within`, the erased too.
    pub async fn tenant_list_changed(&self, within: Option<Duration>) -> Result<Vec<TenantRow>> {
        let select = select_tenants!(
            "WHERE changed_at > coalesce(now() - make_interval(secs => $1), '-infinity')",
            within.map(|it| it.as_secs_f64())
        );
        Ok(select.fetch_all(&self.pool).await?)
    }
}

impl Tx {
    /// Makes it with `defaults` if this is its first use.
    pub async fn tenant_ensure(&mut self, name: &Name, defaults: &TenantPolicy) -> Result<TenantRow> {
        loop {
            let select = select_tenants!("WHERE name = $1 AND status <> 'erased'", name.as_str());
            if let Some(row) = select.fetch_optional(&mut *self.inner).await? {
                return Ok(row);
            }
            let insert = query!(
                "INSERT INTO tenants AS t (name, policy, retention) VALUES ($1, $2, make_interval(secs => $3))
                 ON CONFLICT (name) DO UPDATE SET policy = $2, retention = excluded.retention, status = 'active',
                     created_at = now(), changed_at = now()
                 WHERE t.status = 'erased'",
                name.as_str(),
                Json(defaults) as _,
                defaults.retention.map(|it| it.as_secs_f64()),
            );
            insert.execute(&mut *self.inner).await?;
        }
    }

    /// Like [`Tx::tenant_ensure`], and keeps others from changing it, its secrets, its keys or its webhooks.
    pub async fn tenant_lock(&mut self, name: &Name, defaults: &TenantPolicy) -> Result<TenantRow> {
        query!("SELECT FROM tenants WHERE name = $1 FOR NO KEY UPDATE", name.as_str())
            .execute(&mut *self.inner)
            .await?;
        self.tenant_ensure(name, defaults).await?;
        let select = select_tenants!("WHERE name = $1 FOR NO KEY UPDATE", name.as_str());
        Ok(select.fetch_one(&mut *self.inner).await?)
    }

    pub async fn tenant_put(&mut self, row: &TenantRow) -> Result<()> {
        let update = query!(
            "UPDATE tenants SET policy = $2, retention = make_interval(secs => $3), status = $4, changed_at = now() WHERE name = $1",
            row.name.as_str(),
            Json(&row.policy) as _,
            row.policy.retention.map(|it| it.as_secs_f64()),
            row.status as _,
        );
        update.execute(&mut *self.inner).await?;
        Ok(())
    }

    /// Each as the vault sealed it.
    pub async fn tenant_secret_list(&mut self, tenant: &Name) -> Result<BTreeMap<String, Vec<u8>>> {
        let select = query!("SELECT name, sealed FROM tenant_secrets WHERE tenant = $1", tenant.as_str());
        Ok(select.map(|row| (row.name, row.sealed)).fetch_all(&mut *self.inner).await?.into_iter().collect())
    }

    /// `None` removes it.
    pub async fn tenant_secret_put(
        &mut self,
        tenant: &Name,
        name: &str,
        sealed: Option<&[u8]>,
    ) -> Result<()> {
        let write = match sealed {
            Some(sealed) => query!(
                "INSERT INTO tenant_secrets VALUES ($1, $2, $3) ON CONFLICT (tenant, name) DO UPDATE SET sealed = $3",
                tenant.as_str(),
                name,
                sealed
            ),
            None => {
                query!("DELETE FROM tenant_secrets WHERE tenant = $1 AND name = $2", tenant.as_str(), name)
            }
        };
        write.execute(&mut *self.inner).await?;
        Ok(())
    }
}
