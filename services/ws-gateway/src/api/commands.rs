use std::sync::Arc;

use axum::{
    Json,
    extract::{FromRequestParts, Request, State},
    http::{StatusCode, request::Parts},
    response::Response,
};
use holdfast_protocol::{
    CommandId,
    api::Ticket,
    command::{AttachQuery, Command, CommandPage, CommandQuery, NewCommand, NewSignal, OutputQuery},
    setup::Permission,
};

use super::{
    App,
    extract::{JsonBody, NameInPath, Query, SessionInPath, id_in_path},
};
use crate::{
    Gateway,
    failure::{Failure, Result},
    link::command,
    request::{bearer, parse_id},
    sessions::{Access, Idempotency, Visitor},
};

/// The command in the path, for a caller who may run commands in its session.
pub struct CommandAccess(Visitor, CommandId);

impl FromRequestParts<Arc<Gateway>> for CommandAccess {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, gateway: &Arc<Gateway>) -> Result<Self> {
        let access = Access::from_request_parts(parts, gateway).await?;
        Ok(Self(
            gateway.admit_visitor(&access, Permission::Commands).await?,
            id_in_path(parts, "command").await?,
        ))
    }
}

pub async fn create(
    State(gateway): App,
    access: Access,
    idempotency: Idempotency,
    JsonBody(request): JsonBody<NewCommand>,
) -> Result<Json<Command>> {
    gateway.create_command(&access, &idempotency, request).await.map(Json)
}

pub async fn list(
    State(gateway): App,
    access: Access,
    Query(query): Query<CommandQuery>,
) -> Result<Json<CommandPage>> {
    gateway.list_commands(&gateway.admit_visitor(&access, Permission::Commands).await?, query).await.map(Json)
}

pub async fn get(
    State(gateway): App,
    CommandAccess(visitor, id): CommandAccess,
    Query(query): Query<OutputQuery>,
) -> Result<Json<Command>> {
    gateway.read_command(&visitor, id, &query).await.map(Json)
}

pub async fn signal(
    State(gateway): App,
    CommandAccess(visitor, id): CommandAccess,
    JsonBody(NewSignal { signal }): JsonBody<NewSignal>,
) -> Result<StatusCode> {
    gateway.signal_command(&visitor, id, signal).await.map(|()| StatusCode::NO_CONTENT)
}

pub async fn create_ticket(
    State(gateway): App,
    access: Access,
    NameInPath(id): NameInPath,
) -> Result<Json<Ticket>> {
    let session = gateway.admit_visitor(&access, Permission::Commands).await?.session;
    let id = gateway.command_state(session, parse_id(&id, "command")?).await?.id;
    Ok(Json(gateway.keys.command_ticket(
        &access.caller,
        (session, id),
        gateway.settings().auth.ticket_ttl,
    )?))
}

pub async fn attach(
    State(gateway): App,
    SessionInPath(session): SessionInPath,
    NameInPath(id): NameInPath,
    Query(query): Query<AttachQuery>,
    request: Request,
) -> Result<Response> {
    let caller = match &query.ticket {
        Some(ticket) => {
            gateway.admit(gateway.keys.verify_command_ticket(ticket, parse_id(&id, "command")?)?)?
        }
        None => bearer(&gateway, request.headers())?,
    };
    let visitor =
        gateway.admit_visitor(&Access::check(&gateway, caller, session).await?, Permission::Commands).await?;
    command::accept(gateway, visitor, parse_id(&id, "command")?, query, request).await
}
