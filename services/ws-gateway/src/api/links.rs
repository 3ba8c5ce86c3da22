use std::{collections::HashMap, sync::Arc, time::Duration};

use axum::{
    Json,
    extract::{Request, State},
    http::{HeaderMap, StatusCode},
    response::Response,
};
use chrono::Utc;
use futures_util::future::join_all;
use holdfast_bus::Replica;
use holdfast_machines::holds;
use holdfast_protocol::{
    GatewayId, LinkId, LinkOpening, Peer, SessionId, Transport,
    api::{Link, LinkListQuery, LinkPage, LinkQuery, Start},
    frame::split_sse_id,
    messages::{InspectLinks, StopLink},
};

use super::{
    App,
    extract::{Access, LinkInPath, Query, SessionInPath, bearer, cut_page, no_such, page_size},
};
use crate::{
    Gateway,
    auth::Caller,
    failure::Result,
    link::{Admission, sse, websocket},
    replay::Reader,
};

const CALL_TIMEOUT: Duration = Duration::from_secs(1);

pub async fn open_websocket(
    State(gateway): App,
    SessionInPath(session): SessionInPath,
    Query(query): Query<LinkQuery>,
    request: Request,
) -> Result<Response> {
    let caller = authenticate(&gateway, session, &query, request.headers(), None)?;
    let admission = admit(&gateway, caller, session, query, Transport::WebSocket).await?;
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
    let admission = admit(&gateway, caller, session, query, Transport::Sse).await?;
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
        Some(ticket) => gateway.throttle.admit(gateway.keys.verify_ticket(ticket, session, resume_key)?),
        None => bearer(gateway, headers),
    }
}

async fn admit(
    gateway: &Arc<Gateway>,
    caller: Caller,
    session: SessionId,
    query: LinkQuery,
    transport: Transport,
) -> Result<Admission> {
    gateway.check_room()?;

    // The start is fixed before the session is read. If the session then ends, its last event lies ahead.
    let wanted = query.cursor.as_deref().map_or(Ok(Start::Now), str::parse);
    let start = match wanted {
        // Without NATS, the hub's position serves: it can only be a little early.
        Ok(Start::Now) => {
            Ok(gateway.backends.log.extent().await.map_or_else(|_| gateway.hub.position(), |log| log.end()))
        }
        Ok(Start::Oldest) => Ok(gateway.backends.log.extent().await?.start()),
        Ok(Start::After(cursor)) => cursor.position_in(session),
        Err(ref refusal) => Err(refusal.clone()),
    };
    let access = Access::check(gateway, caller, session).await?;
    let has_sandbox = access.open()?.has_sandbox;
    let start = start?;

    let resuming = matches!(wanted, Ok(Start::After(_)));
    if resuming {
        gateway.metrics.resumes.add(1, &[]);
    }
    let hold = (!query.passive).then(|| gateway.holds.take(session, holds::LINK));
    // A person opens a link with no cursor. One with a cursor is a program reconnecting by itself.
    if has_sandbox && !query.passive && !resuming {
        gateway.wake_in_background(session);
    }
    let grant = gateway.keys.revocations.grant(&access.caller);
    let (id, user) = (LinkId::generate(), access.caller.user);
    Ok(Admission {
        opening: LinkOpening {
            id,
            session,
            user,
            transport,
            peer: if query.passive { Peer::Watcher } else { Peer::Client },
            opened_at: Utc::now(),
            replaces: query.replaces,
        },
        reader: Reader { session, with_links: query.links },
        start,
        start_is_in_log: !resuming,
        grant: Some(grant),
        has_sandbox,
        hold,
    })
}

pub async fn list(
    State(gateway): App,
    access: Access,
    Query(query): Query<LinkListQuery>,
) -> Result<Json<LinkPage>> {
    let (session, limit) = (access.on_record()?.id, page_size(query.limit)?);
    let rows = gateway.backends.store.link_list(session, query.after, limit + 1).await?;
    let mut links: Vec<Link> = rows.into_iter().map(Into::into).collect();
    let next = cut_page(&mut links, limit).map(|link| link.opening.id);

    // An open link's figures change with every ping, so they are asked of its gateway and not stored.
    let mut open: HashMap<GatewayId, Vec<LinkId>> = HashMap::new();
    for link in links.iter().filter(|link| link.disconnect.is_none()) {
        open.entry(link.gateway).or_default().push(link.opening.id);
    }
    let bus = &gateway.backends.bus;
    let ask = async |(owner, links)| {
        bus.call(Replica::Gateway(owner), &InspectLinks { session, links }, CALL_TIMEOUT).await
    };
    let mut current: HashMap<_, _> =
        join_all(open.into_iter().map(ask)).await.into_iter().flatten().flatten().collect();
    for link in &mut links {
        link.stats = current.remove(&link.opening.id).or(link.stats.take());
    }
    Ok(Json(LinkPage { links, next }))
}

pub async fn stop(State(gateway): App, access: Access, LinkInPath(link): LinkInPath) -> Result<StatusCode> {
    let session = access.visible()?.id;
    let row = gateway.backends.store.link_get(session, link).await?.ok_or_else(|| no_such("link"))?;
    if row.disconnect.is_none() {
        let stop = StopLink { session, link, replaced: false };
        gateway.backends.bus.call(Replica::Gateway(row.gateway), &stop, CALL_TIMEOUT).await?;
    }
    Ok(StatusCode::NO_CONTENT)
}
