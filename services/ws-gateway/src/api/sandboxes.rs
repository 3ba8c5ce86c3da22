use std::sync::Arc;

use axum::{
    Json,
    extract::{FromRequestParts, State},
    http::{StatusCode, request::Parts},
};
use holdfast_bus::Replica;
use holdfast_machines::sandbox::{Origin, Request};
use holdfast_protocol::{
    ErrorCode, Name,
    sandbox::{
        ChangeCause, LogsQuery, NewHold, ProxyTicket, Sandbox, SandboxLogs, Sweep, SweepReport, ToolCall,
        ToolResult,
    },
};
use holdfast_store::SandboxRow;

use super::{
    App,
    extract::{Admin, JsonBody, NameInPath, Query, SessionInPath},
};
use crate::{
    Gateway,
    failure::{Failure, Result, no_such},
    request::bearer_text,
    sessions::Access,
};

pub const SANDBOX_TOKEN_PREFIX: &str = "hfs_";

/// A session's sandbox, reached by someone who may reach the session or by the sandbox itself.
pub struct SandboxAccess {
    row: SandboxRow,
    /// `None` for the sandbox itself.
    user: Option<Name>,
}

impl FromRequestParts<Arc<Gateway>> for SandboxAccess {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, gateway: &Arc<Gateway>) -> Result<Self> {
        let token = bearer_text(&parts.headers)?;
        if !token.starts_with(SANDBOX_TOKEN_PREFIX) {
            let access = Access::from_request_parts(parts, gateway).await?;
            return Ok(Self {
                row: gateway.sandbox(access.open()?.id).await?,
                user: Some(access.caller.user),
            });
        }
        let token = token.to_owned();
        let SessionInPath(session) = SessionInPath::from_request_parts(parts, gateway).await?;
        let row = gateway.admit_sandbox(session, &token).await?;
        Ok(Self { row, user: None })
    }
}

/// Answers once the request has been carried out.
pub async fn ask(State(gateway): App, access: Access, request: Request) -> Result<Json<Sandbox>> {
    let session = access.open()?.id;
    gateway.ask_sandbox(session, request, Origin::by(ChangeCause::Requested, &access.caller.user)).await?;
    Ok(Json(gateway.describe_sandbox(gateway.sandbox(session).await?).await))
}

pub async fn logs(
    State(gateway): App,
    access: Access,
    Query(query): Query<LogsQuery>,
) -> Result<Json<SandboxLogs>> {
    gateway.sandbox_logs(&access, query).await.map(Json)
}

pub async fn create_proxy_ticket(
    State(gateway): App,
    access: Access,
    NameInPath(port): NameInPath,
) -> Result<Json<ProxyTicket>> {
    let (settings, row) = (gateway.settings(), gateway.sandbox(access.open()?.id).await?);
    let template = settings.sandboxes.templates.get(row.template.as_str());
    template.filter(|template| template.ports.contains_key(&port)).ok_or_else(|| no_such("port"))?;
    Ok(Json(gateway.keys.proxy_ticket(&access.caller, row.session, &port, settings.auth.proxy_ticket_ttl)?))
}

pub async fn heartbeat(
    State(gateway): App,
    SandboxAccess { row, .. }: SandboxAccess,
) -> Result<Json<Sandbox>> {
    gateway.note_activity(&row).await.map(Json)
}

pub async fn put_hold(
    State(gateway): App,
    SandboxAccess { row, user }: SandboxAccess,
    NameInPath(name): NameInPath,
    JsonBody(NewHold { ttl }): JsonBody<NewHold>,
) -> Result<StatusCode> {
    gateway.put_hold(&row, &name.parse()?, ttl, user).await.map(|()| StatusCode::NO_CONTENT)
}

pub async fn delete_hold(
    State(gateway): App,
    access: SandboxAccess,
    NameInPath(name): NameInPath,
) -> Result<StatusCode> {
    gateway.release_hold(&access.row, &name.parse()?).await.map(|()| StatusCode::NO_CONTENT)
}

pub async fn call_tool(
    State(gateway): App,
    SandboxAccess { row, user }: SandboxAccess,
    NameInPath(tool): NameInPath,
    JsonBody(call): JsonBody<ToolCall>,
) -> Result<Json<ToolResult>> {
    if user.is_some() {
        return Err(Failure::new(ErrorCode::Forbidden, "only the sandbox's own token can call tools"));
    }
    gateway.call_tool(row, tool, call).await.map(Json)
}

pub async fn sweep(
    State(gateway): App,
    _: Admin,
    JsonBody(sweep): JsonBody<Sweep>,
) -> Result<Json<SweepReport>> {
    Ok(Json(
        gateway.backends.bus.call(Replica::Any, &sweep, gateway.settings().sandboxes.wake_timeout).await?,
    ))
}
