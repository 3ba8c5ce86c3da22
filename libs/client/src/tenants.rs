//! Tenants: their limits, secrets, keys, usage and erasure.

use bytes::Bytes;
use holdfast_protocol::{
    ErasureId, EventId, KeyId, Name,
    setup::{NewSecret, SecretValue},
    tenant::{Erasure, KeyList, NewKey, ServiceKey, Tenant, TenantChange, TenantPage, TenantQuery},
    usage::{UsageFormat, UsageQuery, UsageReport},
};
use reqwest::{Method, RequestBuilder};

use crate::{
    Client, Error,
    api::{parse, segment},
};

impl Client {
    pub async fn tenants(&self, query: &TenantQuery) -> Result<TenantPage, Error> {
        self.get("/tenants", query).await
    }

    pub async fn tenant(&self, name: &Name) -> Result<Tenant, Error> {
        self.get(&path(name, "")?, &()).await
    }

    /// Makes it, or changes the fields that are given.
    pub async fn put_tenant(&self, name: &Name, change: &TenantChange) -> Result<Tenant, Error> {
        parse(self.call(Method::PUT, &path(name, "")?, |call| call.json(change)).await?)
    }

    pub async fn set_tenant_secret(
        &self,
        tenant: &Name,
        name: &str,
        value: impl Into<String>,
    ) -> Result<(), Error> {
        let request = NewSecret { value: SecretValue(value.into()) };
        self.call(Method::PUT, &secret_path(tenant, name)?, |call| call.json(&request)).await.map(drop)
    }

    pub async fn delete_tenant_secret(&self, tenant: &Name, name: &str) -> Result<(), Error> {
        self.call(Method::DELETE, &secret_path(tenant, name)?, |call| call).await.map(drop)
    }

    pub async fn create_key(&self, tenant: &Name, request: &NewKey) -> Result<ServiceKey, Error> {
        let key = EventId::generate();
        let build = |call: RequestBuilder| call.header("idempotency-key", key.as_str()).json(request);
        parse(self.call(Method::POST, &path(tenant, "/keys")?, build).await?)
    }

    pub async fn keys(&self, tenant: &Name) -> Result<Vec<ServiceKey>, Error> {
        Ok(self.get::<KeyList>(&path(tenant, "/keys")?, &()).await?.keys)
    }

    pub async fn revoke_key(&self, tenant: &Name, id: KeyId) -> Result<(), Error> {
        self.call(Method::DELETE, &path(tenant, &format!("/keys/{id}"))?, |call| call).await.map(drop)
    }

    /// Returns once it has begun. [`Self::erasure`] says when it is done.
    pub async fn erase_tenant(&self, tenant: &Name) -> Result<Erasure, Error> {
        parse(self.call(Method::DELETE, &path(tenant, "")?, |call| call).await?)
    }

    pub async fn erase_user(&self, tenant: &Name, user: &Name) -> Result<Erasure, Error> {
        let below = format!("/users/{}", segment(user.as_str())?);
        parse(self.call(Method::DELETE, &path(tenant, &below)?, |call| call).await?)
    }

    pub async fn erasure(&self, tenant: &Name, id: ErasureId) -> Result<Erasure, Error> {
        self.get(&path(tenant, &format!("/erasures/{id}"))?, &()).await
    }

    /// Without `tenant`, that of all the tenants that the token reaches.
    pub async fn usage(&self, tenant: Option<&Name>, query: &UsageQuery) -> Result<UsageReport, Error> {
        parse(self.usage_as(UsageFormat::Json, tenant, query).await?)
    }

    pub async fn usage_csv(&self, tenant: Option<&Name>, query: &UsageQuery) -> Result<String, Error> {
        Ok(String::from_utf8_lossy(&self.usage_as(UsageFormat::Csv, tenant, query).await?).into_owned())
    }

    async fn usage_as(
        &self,
        format: UsageFormat,
        tenant: Option<&Name>,
        query: &UsageQuery,
    ) -> Result<Bytes, Error> {
        let path = tenant.map_or(Ok("/usage".into()), |tenant| path(tenant, "/usage"))?;
        let query = UsageQuery { format: Some(format), ..query.clone() };
        self.call(Method::GET, &path, |call| call.query(&query)).await
    }
}

fn path(tenant: &Name, below: &str) -> Result<String, Error> {
    Ok(format!("/tenants/{}{below}", segment(tenant.as_str())?))
}

fn secret_path(tenant: &Name, name: &str) -> Result<String, Error> {
    path(tenant, &format!("/secrets/{}", segment(name)?))
}
