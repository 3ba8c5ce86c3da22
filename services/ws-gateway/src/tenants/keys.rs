//! Service keys. Each is a token for a user of its own, so revoking that user revokes the one key.

use holdfast_protocol::{
    KeyId,
    api::{MAX_TOKEN_TTL, Role},
    tenant::{KeyList, NewKey, ServiceKey},
};

use super::TenantAccess;
use crate::{
    Gateway,
    auth::Caller,
    failure::{Result, invalid, no_such},
    sessions::Idempotency,
};

const MAX_KEYS: usize = 100;

impl Gateway {
    pub async fn create_key(
        &self,
        access: &TenantAccess,
        idempotency: &Idempotency,
        request: NewKey,
    ) -> Result<ServiceKey> {
        let (tenant, ttl, fresh) =
            (access.as_admin()?, request.ttl.unwrap_or(MAX_TOKEN_TTL), KeyId::generate());
        let (mut tx, _) = self.lock_tenant(tenant).await?;
        let earlier = idempotency.earlier(&mut tx, &access.caller, &request, &fresh).await?;
        let (keys, holder) = (tx.key_list(tenant).await?, |id: KeyId, at| {
            Caller::new(id.into(), tenant.clone(), Role::Service, at, ttl)
        });
        let key = match earlier {
            Some(id) => keys.into_iter().find(|key| key.id == id).ok_or_else(|| no_such("key"))?,
            None if keys.len() >= MAX_KEYS => {
                return Err(invalid(format!("a tenant may have {MAX_KEYS} keys; revoke one")));
            }
            None => {
                let expires_at = holder(fresh, tx.now())?.expires_at;
                let key = ServiceKey {
                    id: fresh,
                    name: request.name,
                    created_at: tx.now(),
                    expires_at,
                    token: None,
                };
                tx.key_insert(tenant, &key).await?;
                key
            }
        };
        tx.commit().await?;
        // The same claims sign to the same token, so a repeat gets it although it is not stored.
        Ok(ServiceKey { token: Some(self.keys.token(&holder(key.id, key.created_at)?)?.token), ..key })
    }

    pub async fn list_keys(&self, access: &TenantAccess) -> Result<KeyList> {
        Ok(KeyList { keys: self.backends.begin().await?.key_list(&access.tenant).await? })
    }

    pub async fn revoke_key(&self, access: &TenantAccess, id: KeyId) -> Result<()> {
        let mut tx = self.backends.begin().await?;
        if !tx.key_revoke(&access.tenant, id).await? {
            return Err(no_such("key"));
        }
        tx.commit().await?;
        self.take_effect_here().await;
        Ok(())
    }
}
