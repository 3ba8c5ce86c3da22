use axum::{Json, extract::State, http::StatusCode};
use holdfast_machines::session::{Input, Policy};
use holdfast_protocol::{
    ErrorCode, SessionId,
    api::{NewSession, Role, Session, SessionPage, SessionQuery},
};
use holdfast_store::SessionFilter;

use super::{
    App,
    extract::{Access, JsonBody, Query, cut_page, page_size},
    idempotency::Idempotency,
};
use crate::{
    auth::Caller,
    failure::{Failure, Result},
};

pub async fn create(
    State(gateway): App,
    caller: Caller,
    idempotency: Idempotency,
    JsonBody(request): JsonBody<NewSession>,
) -> Result<(StatusCode, Json<Session>)> {
    let tenant = request.tenant.as_ref().unwrap_or(&caller.tenant);
    let user = request.user.as_ref().unwrap_or(&caller.user);
    if !caller.may_reach(tenant, user) {
        return Err(Failure::new(
            ErrorCode::Forbidden,
            "this token cannot make sessions for that user or tenant",
        ));
    }

    let id = SessionId::generate();
    let mut tx = gateway.backends.begin().await?;
    if let Some(earlier) = idempotency.earlier(&mut tx, &caller, &request, &id).await? {
        drop(tx);
        let access = Access::check(&gateway, caller, earlier).await?;
        return Ok((StatusCode::CREATED, Json(access.visible()?.clone().into())));
    }
    let policy =
        Policy { end_when_gone: request.end_when_gone, grace: gateway.settings().heartbeat.session_grace };
    let row = tx.session_insert(id, (tenant, user), request.client_type.as_ref(), policy).await?;
    tx.commit().await?;
    Ok((StatusCode::CREATED, Json(row.into())))
}

pub async fn get(access: Access) -> Result<Json<Session>> {
    Ok(Json(access.visible()?.clone().into()))
}

pub async fn list(
    State(gateway): App,
    caller: Caller,
    Query(query): Query<SessionQuery>,
) -> Result<Json<SessionPage>> {
    let filter = SessionFilter {
        tenant: query.tenant.or_else(|| (caller.role != Role::Admin).then(|| caller.tenant.clone())),
        user: query.user.or_else(|| (caller.role == Role::User).then(|| caller.user.clone())),
    };
    if !caller.may_reach(
        filter.tenant.as_ref().unwrap_or(&caller.tenant),
        filter.user.as_ref().unwrap_or(&caller.user),
    ) {
        return Err(Failure::new(
            ErrorCode::Forbidden,
            "this token cannot list that user's or tenant's sessions",
        ));
    }
    let limit = page_size(query.limit)?;
    let mut rows = gateway.backends.store.session_list(&filter, query.after, limit + 1).await?;
    let next = cut_page(&mut rows, limit).map(|row| row.id);
    Ok(Json(SessionPage { sessions: rows.into_iter().map(Into::into).collect(), next }))
}

/// Its links close when the `session.ended` event reaches them, so they get all that came before.
pub async fn delete(State(gateway): App, access: Access) -> Result<StatusCode> {
    let id = access.visible()?.id;
    let mut tx = gateway.backends.begin().await?;
    for row in tx.session_lock(&[id]).await? {
        // The row is locked, so this write has no rival.
        let _ = tx.session_advance(&row, Input::Delete, gateway.settings().heartbeat.session_grace).await?;
    }
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}
