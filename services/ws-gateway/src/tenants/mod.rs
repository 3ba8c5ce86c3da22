//! Everything that can be done with a tenant, as methods of [`Gateway`]. Each begins with a [`TenantAccess`].

mod keys;
mod usage;
mod webhooks;

use holdfast_machines::limits;
use holdfast_protocol::{
    ErasureId, ErrorCode, Name,
    api::Role,
    setup::SecretValue,
    tenant::{Erasure, Tenant, TenantChange, TenantPage, TenantQuery},
};
use holdfast_store::{TenantRow, TenantStatus, Tx};
use holdfast_vault::{Purpose, Vault};

pub use self::usage::to_csv;
use crate::{
    Gateway,
    auth::Caller,
    failure::{Failure, Result, invalid, no_such},
    sessions::{check_variables, cut_page, page_size},
};

/// A tenant that the caller may manage: any for an admin, and its own for a service.
pub struct TenantAccess {
    pub caller: Caller,
    pub tenant: Name,
}

impl TenantAccess {
    pub fn check(caller: Caller, tenant: Name) -> Result<Self> {
        match caller.role {
            Role::Admin => Ok(Self { caller, tenant }),
            _ if caller.tenant != tenant => Err(no_such("tenant")),
            Role::Service => Ok(Self { caller, tenant }),
            Role::User => {
                Err(Failure::new(ErrorCode::Forbidden, "this call needs a service or an admin token"))
            }
        }
    }

    /// For a call that may name a tenant, and otherwise means the caller's.
    pub fn check_named(caller: Caller, tenant: Option<Name>) -> Result<Self> {
        if caller.role != Role::Admin && tenant.as_ref().is_some_and(|name| *name != caller.tenant) {
            return Err(Failure::new(ErrorCode::Forbidden, "only an admin token can name another tenant"));
        }
        let tenant = tenant.unwrap_or_else(|| caller.tenant.clone());
        Self::check(caller, tenant)
    }

    fn as_admin(&self) -> Result<&Name> {
        let forbidden = || Failure::new(ErrorCode::Forbidden, "this call needs an admin token");
        (self.caller.role == Role::Admin).then_some(&self.tenant).ok_or_else(forbidden)
    }
}

impl Gateway {
    pub async fn list_tenants(&self, query: TenantQuery) -> Result<TenantPage> {
        let limit = page_size(query.limit)?;
        let mut rows = self.backends.store.tenant_list(query.after.as_ref(), limit + 1).await?;
        let next = cut_page(&mut rows, limit).map(|row| row.name.clone());
        Ok(TenantPage { tenants: rows.into_iter().map(Into::into).collect(), next })
    }

    pub async fn tenant(&self, access: &TenantAccess) -> Result<Tenant> {
        let store = &self.backends.store;
        // A service's tenant exists, even if this is its first use. An admin may have mistyped.
        if access.caller.role == Role::Service {
            let mut tx = self.backends.begin().await?;
            self.use_tenant(&mut tx, &access.tenant).await?;
            tx.commit().await?;
        }
        let row = store.tenant_get(&access.tenant).await?.ok_or_else(|| no_such("tenant"))?;
        Ok(Tenant { used: Some(store.limit_usage(&access.tenant).await?), ..row.into() })
    }

    pub async fn put_tenant(&self, access: &TenantAccess, change: TenantChange) -> Result<Tenant> {
        let (mut tx, mut row) = self.lock_tenant(access.as_admin()?).await?;
        if let Some(suspended) = change.suspended {
            row.status = if suspended { TenantStatus::Suspended } else { TenantStatus::Active };
        }
        row.policy = limits::changed(row.policy, change).map_err(invalid)?;
        tx.tenant_put(&row).await?;
        tx.commit().await?;
        self.backends.store.limit_note_full(Some(&row.name)).await?;
        self.backends.store.link_place_adopt().await?;
        self.take_effect_here().await;
        self.tenant(access).await
    }

    /// `None` removes it. It reaches sandboxes as a change of their own secrets does.
    pub async fn put_tenant_secret(
        &self,
        access: &TenantAccess,
        name: String,
        value: Option<SecretValue>,
    ) -> Result<()> {
        let (tenant, vault) = (&access.tenant, self.vault(Purpose::TenantSecret)?);
        check_variables("secrets", [(&name, &String::new())].into_iter())?;
        let (mut tx, _) = self.lock_tenant(tenant).await?;
        let mut sealed = None;
        if let Some(SecretValue(value)) = value {
            let mut all = tx.tenant_secret_list(tenant).await?;
            all.remove(&name);
            // One that no longer opens can still be replaced.
            let others = Vec::from_iter(
                all.into_iter()
                    .map(|(name, it)| (name, vault.open(tenant.as_str(), &it).unwrap_or_default())),
            );
            check_variables(
                "secrets",
                others.iter().map(|(name, value)| (name, value)).chain([(&name, &value)]),
            )?;
            sealed = Some(vault.seal(tenant.as_str(), &value).map_err(Failure::internal)?);
        }
        tx.tenant_secret_put(tenant, &name, sealed.as_deref()).await?;
        Ok(tx.commit().await?)
    }

    /// Of the whole tenant without `user`. Its subject's tokens are void from now on, and log-keeper does the rest.
    pub async fn erase(&self, access: &TenantAccess, user: Option<&Name>) -> Result<Erasure> {
        let (tenant, mut tx) = (&access.tenant, self.backends.begin().await?);
        if user.is_none() {
            let row = tx.tenant_lock(access.as_admin()?, &self.settings().tenants.policy()).await?;
            tx.tenant_put(&TenantRow { status: TenantStatus::Erasing, ..row }).await?;
        }
        let id = tx.erasure_begin(tenant, user).await?;
        tx.commit().await?;
        self.take_effect_here().await;
        self.erasure(access, id).await
    }

    pub async fn erasure(&self, access: &TenantAccess, id: ErasureId) -> Result<Erasure> {
        self.backends.store.erasure_get(&access.tenant, id).await?.ok_or_else(|| no_such("erasure"))
    }

    /// For a change to it, or to what it has.
    async fn lock_tenant(&self, name: &Name) -> Result<(Tx, TenantRow)> {
        let mut tx = self.backends.begin().await?;
        match tx.tenant_lock(name, &self.settings().tenants.policy()).await? {
            row if row.status == TenantStatus::Erasing => Err(Failure::new(
                ErrorCode::TenantSuspended,
                "the tenant is being erased; its name can be used again after that",
            )),
            row => Ok((tx, row)),
        }
    }

    /// The other gateways are notified, and if this fails, so is this one.
    async fn take_effect_here(&self) {
        let _ = self.load_revocations().await;
    }

    fn vault(&self, purpose: Purpose) -> Result<Vault> {
        Vault::new(self.settings(), purpose).map_err(Failure::internal)
    }
}
