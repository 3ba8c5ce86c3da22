use axum::{Json, extract::State};
use chrono::Utc;
use holdfast_protocol::{
    Name,
    api::{NewToken, Role, Ticket, Token},
};

use super::{
    App,
    extract::{Access, Admin, JsonBody},
    idempotency::Idempotency,
};
use crate::{auth::Caller, failure::Result};

pub async fn create(
    State(gateway): App,
    Admin(caller): Admin,
    idempotency: Idempotency,
    JsonBody(request): JsonBody<NewToken>,
) -> Result<Json<Token>> {
    let NewToken { user, tenant, role, ttl } = request.clone();
    let (tenant, role) = (tenant.unwrap_or_else(Name::default_tenant), role.unwrap_or(Role::User));
    let mut holder =
        Caller::new(user, tenant, role, Utc::now(), ttl.unwrap_or(gateway.settings().auth.token_ttl))?;

    // The same claims sign to the same token, so remembering the expiry is enough, and no secret is stored.
    if idempotency.has_key() {
        let mut tx = gateway.backends.begin().await?;
        if let Some(expires_at) = idempotency.earlier(&mut tx, &caller, &request, &holder.expires_at).await? {
            holder.expires_at = expires_at;
        }
        tx.commit().await?;
    }
    Ok(Json(gateway.keys.token(&holder)?))
}

pub async fn create_ticket(State(gateway): App, access: Access) -> Result<Json<Ticket>> {
    Ok(Json(gateway.keys.ticket(&access.caller, access.open()?.id, gateway.settings().auth.ticket_ttl)?))
}
