use std::sync::Arc;

use axum::{
    Json,
    extract::{FromRequestParts, State},
    http::{StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use holdfast_protocol::{
    Name,
    api::Role,
    setup::NewSecret,
    tenant::{Erasure, KeyList, NewKey, ServiceKey, Tenant, TenantChange, TenantPage, TenantQuery},
    usage::{UsageFormat, UsageQuery},
};

use super::{
    App,
    extract::{Admin, JsonBody, NameInPath, Query, text_in_path},
};
use crate::{
    Gateway,
    auth::Caller,
    failure::{Failure, Result},
    request::{bearer, parse_id},
    sessions::Idempotency,
    shares::PageTurn,
    tenants::{TenantAccess, to_csv},
};

impl FromRequestParts<Arc<Gateway>> for TenantAccess {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, gateway: &Arc<Gateway>) -> Result<Self> {
        Self::check(bearer(gateway, &parts.headers)?, text_in_path(parts, "tenant").await.parse()?)
    }
}

pub async fn list(
    State(gateway): App,
    _: Admin,
    Query(query): Query<TenantQuery>,
) -> Result<Json<TenantPage>> {
    gateway.list_tenants(query).await.map(Json)
}

pub async fn get(State(gateway): App, access: TenantAccess) -> Result<Json<Tenant>> {
    gateway.tenant(&access).await.map(Json)
}

pub async fn put(
    State(gateway): App,
    access: TenantAccess,
    JsonBody(change): JsonBody<TenantChange>,
) -> Result<Json<Tenant>> {
    gateway.put_tenant(&access, change).await.map(Json)
}

pub async fn erase(State(gateway): App, access: TenantAccess) -> Result<(StatusCode, Json<Erasure>)> {
    Ok((StatusCode::ACCEPTED, Json(gateway.erase(&access, None).await?)))
}

pub async fn erase_user(
    State(gateway): App,
    access: TenantAccess,
    NameInPath(user): NameInPath,
) -> Result<(StatusCode, Json<Erasure>)> {
    Ok((StatusCode::ACCEPTED, Json(gateway.erase(&access, Some(&user.parse()?)).await?)))
}

pub async fn get_erasure(
    State(gateway): App,
    access: TenantAccess,
    NameInPath(id): NameInPath,
) -> Result<Json<Erasure>> {
    gateway.erasure(&access, parse_id(&id, "erasure")?).await.map(Json)
}

pub async fn put_secret(
    State(gateway): App,
    access: TenantAccess,
    NameInPath(name): NameInPath,
    JsonBody(NewSecret { value }): JsonBody<NewSecret>,
) -> Result<StatusCode> {
    gateway.put_tenant_secret(&access, name, Some(value)).await.map(|()| StatusCode::NO_CONTENT)
}

pub async fn delete_secret(
    State(gateway): App,
    access: TenantAccess,
    NameInPath(name): NameInPath,
) -> Result<StatusCode> {
    gateway.put_tenant_secret(&access, name, None).await.map(|()| StatusCode::NO_CONTENT)
}

pub async fn create_key(
    State(gateway): App,
    access: TenantAccess,
    idempotency: Idempotency,
    JsonBody(request): JsonBody<NewKey>,
) -> Result<(StatusCode, Json<ServiceKey>)> {
    Ok((StatusCode::CREATED, Json(gateway.create_key(&access, &idempotency, request).await?)))
}

pub async fn list_keys(State(gateway): App, access: TenantAccess) -> Result<Json<KeyList>> {
    gateway.list_keys(&access).await.map(Json)
}

pub async fn revoke_key(
    State(gateway): App,
    access: TenantAccess,
    NameInPath(id): NameInPath,
) -> Result<StatusCode> {
    gateway.revoke_key(&access, parse_id(&id, "key")?).await.map(|()| StatusCode::NO_CONTENT)
}

pub async fn usage(
    State(gateway): App,
    access: TenantAccess,
    Query(query): Query<UsageQuery>,
    _turn: PageTurn,
) -> Result<Response> {
    report(&gateway, Some(&access.tenant), &query).await
}

pub async fn usage_of_all(
    State(gateway): App,
    caller: Caller,
    Query(query): Query<UsageQuery>,
    _turn: PageTurn,
) -> Result<Response> {
    let TenantAccess { caller, tenant } = TenantAccess::check_named(caller, None)?;
    report(&gateway, (caller.role != Role::Admin).then_some(&tenant), &query).await
}

async fn report(gateway: &Gateway, tenant: Option<&Name>, query: &UsageQuery) -> Result<Response> {
    let report = gateway.usage(tenant, query).await?;
    if query.format != Some(UsageFormat::Csv) {
        return Ok(Json(report).into_response());
    }
    let headers = [
        (header::CONTENT_TYPE, "text/csv; charset=utf-8"),
        (header::CONTENT_DISPOSITION, "attachment; filename=usage.csv"),
    ];
    Ok((headers, to_csv(query, report)?).into_response())
}
