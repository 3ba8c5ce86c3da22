use axum::{
    Json,
    extract::{Request, State},
    http::{HeaderMap, StatusCode},
    response::Response,
};
use holdfast_protocol::{
    SessionId, Transport,
    api::{LinkListQuery, LinkPage, LinkQuery},
    frame::split_sse_id,
};

use super::{
    App,
    extract::{LinkInPath, Query, SessionInPath},
};
use crate::{
    Gateway,
    auth::Caller,
    failure::Result,
    link::{sse, websocket},
    request::bearer,
    sessions::Access,
};

pub async fn open_websocket(
    State(gateway): App,
    SessionInPath(session): SessionInPath,
    Query(query): Query<LinkQuery>,
    request: Request,
) -> Result<Response> {
    let caller = authenticate(&gateway, session, &query, request.headers(), None)?;
    let admission = gateway.admit_client(caller, session, query, Transport::WebSocket).await?;
    websocket::accept(gateway, admission, request, None)
}

pub async fn open_event_stream(
    State(gateway): App,
    SessionInPath(session): SessionInPath,
    Query(mut query): Query<LinkQuery>,
    headers: HeaderMap,
) -> Result<Response> {
    let last_id = headers.get("last-event-id").filter(|value| !value.is_empty());
    let last_id = last_id.map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned());
    let offered_key = last_id.as_deref().and_then(|id| split_sse_id(id).1);
    let caller = authenticate(&gateway, session, &query, &headers, offered_key)?;
    let resume_key = query.ticket.as_deref().map(|ticket| gateway.keys.resume_key(ticket));
    // A browser reconnects to the URL that it began with, so the header is the newer of the two.
    query.cursor = last_id.or(query.cursor);
    let admission = gateway.admit_client(caller, session, query, Transport::Sse).await?;
    Ok(sse::accept(gateway, admission, resume_key))
}

fn authenticate(
    gateway: &Gateway,
    session: SessionId,
    query: &LinkQuery,
    headers: &HeaderMap,
    resume_key: Option<&str>,
) -> Result<Caller> {
    match &query.ticket {
        Some(ticket) => gateway.admit(gateway.keys.verify_ticket(ticket, session, resume_key)?),
        None => bearer(gateway, headers),
    }
}

pub async fn list(
    State(gateway): App,
    access: Access,
    Query(query): Query<LinkListQuery>,
) -> Result<Json<LinkPage>> {
    gateway.list_links(&access, query).await.map(Json)
}

pub async fn stop(State(gateway): App, access: Access, LinkInPath(link): LinkInPath) -> Result<StatusCode> {
    gateway.stop_link(&access, link).await.map(|()| StatusCode::NO_CONTENT)
}
