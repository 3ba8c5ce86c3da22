use axum::{Json, extract::State, http::StatusCode};
use chrono::Utc;
use holdfast_protocol::{
    ErrorCode, Name,
    api::{Identity, NewToken, Revocation, Role, Ticket, Token},
};
use holdfast_store::RevocationRow;

use super::{
    App,
    extract::{Admin, JsonBody},
};
use crate::{
    auth::Caller,
    failure::{Failure, Result},
    sessions::{Access, Idempotency},
};

pub async fn create(
    State(gateway): App,
    caller: Caller,
    idempotency: Idempotency,
    JsonBody(request): JsonBody<NewToken>,
) -> Result<Json<Token>> {
    let NewToken { user, tenant, role, ttl } = request.clone();
    let own = if caller.role == Role::Admin { Name::default_tenant() } else { caller.tenant.clone() };
    let (tenant, role) = (tenant.unwrap_or(own), role.unwrap_or(Role::User));
    if caller.role != Role::Admin
        && (caller.role, role, &tenant) != (Role::Service, Role::User, &caller.tenant)
    {
        let rule = "this needs an admin token; a service can make tokens only for its own tenant's users";
        return Err(Failure::new(ErrorCode::Forbidden, rule));
    }
    let ttl = ttl.unwrap_or(gateway.settings().auth.token_ttl);
    let mut holder = Caller::new(user, tenant, role, Utc::now(), ttl)?;

    // The same claims sign to the same token, so remembering the time is enough, and no secret is stored.
    if idempotency.has_key() {
        let mut tx = gateway.backends.begin().await?;
        if let Some(issued_at) = idempotency.earlier(&mut tx, &caller, &request, &holder.issued_at).await? {
            holder = Caller::new(holder.user, holder.tenant, role, issued_at, ttl)?;
        }
        tx.commit().await?;
    }
    if caller.role == Role::Service {
        holder.expires_at = holder.expires_at.min(caller.expires_at);
    }
    Ok(Json(gateway.keys.token(&holder)?))
}

pub async fn identify(Caller { user, tenant, role, expires_at, .. }: Caller) -> Json<Identity> {
    Json(Identity { user, tenant, role, expires_at })
}

/// This gateway knows at once, and the others within a second.
pub async fn revoke(
    State(gateway): App,
    _: Admin,
    JsonBody(Revocation { user, tenant }): JsonBody<Revocation>,
) -> Result<StatusCode> {
    let row =
        RevocationRow { tenant: tenant.unwrap_or_else(Name::default_tenant), user, revoked_at: Utc::now() };
    gateway.backends.store.revocation_put(&row).await?;
    gateway.apply_revocations(&[row], &[], &[]);
    Ok(StatusCode::NO_CONTENT)
}

pub async fn create_ticket(State(gateway): App, access: Access) -> Result<Json<Ticket>> {
    Ok(Json(gateway.keys.ticket(&access.caller, access.open()?.id, gateway.settings().auth.ticket_ttl)?))
}
