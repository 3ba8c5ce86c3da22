use std::collections::HashMap;

use axum::{Json, extract::State, http::StatusCode};
use futures_util::future::join_all;
use holdfast_machines::session::{Input, Policy};
use holdfast_protocol::{
    ErrorCode, Name, SessionId,
    api::{NewSession, Role, Session, SessionPage, SessionQuery},
    messages::SandboxNudge,
};
use holdfast_settings::Template;
use holdfast_store::{SessionFilter, SessionRow, Write};

use super::{
    App,
    extract::{Access, JsonBody, Query, cut_page, no_such, page_size},
    idempotency::Idempotency,
    lobbies,
};
use crate::{
    Gateway,
    auth::Caller,
    failure::{Failure, Result},
    sandbox::view,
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

    let template = request
        .sandbox
        .as_ref()
        .map(|name| Ok::<_, Failure>((name, template(&gateway, name)?)))
        .transpose()?;

    let id = SessionId::generate();
    let lobby = lobbies::plan(&gateway, &caller, id, &request).await?;
    let mut tx = gateway.backends.begin().await?;
    // A digest of the request is stored, and a PIN is short enough to be found from one.
    let digested = NewSession { lobby_pin: None, ..request.clone() };
    if let Some(earlier) = idempotency.earlier(&mut tx, &caller, &digested, &id).await? {
        drop(tx);
        let access = Access::check(&gateway, caller, earlier).await?;
        return Ok((StatusCode::CREATED, describe_one(&gateway, access.visible()?.clone()).await?));
    }
    let policy =
        Policy { end_when_gone: request.end_when_gone, grace: gateway.settings().heartbeat.session_grace };
    let mut row = tx
        .session_insert(id, (tenant, user), request.client_type.as_ref(), policy, template.is_some())
        .await?;
    if let Some((name, template)) = template {
        tx.sandbox_insert(id, name, template.provider.as_str()).await?;
    }
    if let Some(lobby) = lobby {
        if tx.lobby_insert(lobby).await? == Write::Superseded {
            return Err(Failure::new(ErrorCode::LobbyConflict, "another session has that lobby"));
        }
        row.has_lobby = true;
    }
    tx.commit().await?;
    if row.has_sandbox {
        gateway.backends.nudge(SandboxNudge { session: id });
    }
    Ok((StatusCode::CREATED, describe_one(&gateway, row).await?))
}

fn template<'a>(gateway: &'a Gateway, name: &Name) -> Result<&'a Template> {
    let templates = &gateway.settings().sandboxes.templates;
    templates.get(name.as_str()).ok_or_else(|| {
        let known = Vec::from_iter(templates.keys());
        Failure::new(
            ErrorCode::UnknownTemplate,
            format!("there is no sandbox template named {name}; the settings have {known:?}"),
        )
    })
}

async fn describe_one(gateway: &Gateway, row: SessionRow) -> Result<Json<Session>> {
    describe(gateway, vec![row]).await?.pop().map(Json).ok_or_else(|| no_such("session"))
}

async fn describe(gateway: &Gateway, rows: Vec<SessionRow>) -> Result<Vec<Session>> {
    let ids = Vec::from_iter(rows.iter().filter(|row| row.has_sandbox).map(|row| row.id));
    let sandboxes =
        if ids.is_empty() { Vec::new() } else { gateway.backends.store.sandbox_get_many(&ids).await? };
    let views = sandboxes.into_iter().map(async |row| (row.session, view::describe(gateway, row).await));
    let mut views: HashMap<_, _> = join_all(views).await.into_iter().collect();
    let mut lobbies = lobbies::describe(gateway, &rows).await?;
    let with_parts = |row: SessionRow| {
        let (sandbox, lobby) = (views.remove(&row.id), lobbies.remove(&row.id));
        row.describe(sandbox, lobby)
    };
    Ok(rows.into_iter().map(with_parts).collect())
}

pub async fn get(State(gateway): App, access: Access) -> Result<Json<Session>> {
    describe_one(&gateway, access.visible()?.clone()).await
}

pub async fn list(
    State(gateway): App,
    caller: Caller,
    Query(query): Query<SessionQuery>,
) -> Result<Json<SessionPage>> {
    let filter = SessionFilter {
        tenant: query.tenant.or_else(|| (caller.role != Role::Admin).then(|| caller.tenant.clone())),
        user: query.user.or_else(|| (caller.role == Role::User).then(|| caller.user.clone())),
        search: query.search,
        status: query.status,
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
    Ok(Json(SessionPage { sessions: describe(&gateway, rows).await?, next }))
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
