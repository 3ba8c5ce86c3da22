//! Admitting, listing and stopping a session's links.

use std::{collections::HashMap, sync::Arc, time::Duration};

use chrono::Utc;
use futures_util::future::join_all;
use holdfast_bus::Replica;
use holdfast_fencing::Hold;
use holdfast_machines::{
    holds,
    resume::{self, Reader},
    sandbox::Origin,
};
use holdfast_protocol::{
    ErrorCode, GatewayId, LinkId, LinkOpening, Name, Peer, SessionId, Transport,
    api::{Link, LinkListQuery, LinkPage, LinkQuery, Start},
    messages::{InspectLinks, StopLink},
    sandbox::ChangeCause,
    tenant::Limit,
};
use holdfast_shares::Owner;
use holdfast_store::SessionRow;

use super::{
    access::Access,
    access::owner_of,
    apps::DEVICE_ALIAS,
    link_limits::Place,
    paging::{cut_page, page_size},
};
use crate::{
    Gateway,
    auth::{Caller, Grant},
    failure::{Failure, Result, no_such},
    hub::Subscription,
};

const CALL_TIMEOUT: Duration = Duration::from_secs(1);

/// A request for a link that has passed every check.
pub struct Admission {
    pub opening: LinkOpening,
    pub reader: Reader,
    pub start: resume::Start,
    /// `None` for an app, which has a key instead.
    pub grant: Option<Grant>,
    pub has_sandbox: bool,
    /// Whose limit its publishes count against.
    pub session_owner: Owner,
    pub place: Place,
    /// `None` for a link that keeps nothing awake.
    pub hold: Option<Hold>,
    pub subscription: Subscription,
}

fn log_not_reached() -> Failure {
    Failure::new(ErrorCode::Unavailable, "this gateway has not reached the session's log; try again")
}

fn opening(session: SessionId, user: Name, transport: Transport, peer: Peer) -> LinkOpening {
    LinkOpening {
        id: LinkId::generate(),
        session,
        user,
        transport,
        peer,
        opened_at: Utc::now(),
        replaces: None,
    }
}

impl Gateway {
    pub async fn admit_client(
        self: &Arc<Self>,
        caller: Caller,
        session: SessionId,
        query: LinkQuery,
        transport: Transport,
    ) -> Result<Admission> {
        let here = self.take_place(caller.owner())?;

        // The start is fixed before the session is read. If the session then ends, its last event lies ahead.
        let (subscription, end) = self.hub.subscribe(session).await;
        let access = Access::check(self, caller, session).await?;
        let row @ &SessionRow { has_sandbox, .. } = access.open()?;
        let start = match query.cursor.as_deref().map_or(Ok(Start::Now), str::parse)? {
            Start::Now => resume::Start::Verified(end.ok_or_else(log_not_reached)?),
            Start::Oldest => resume::Start::Verified(self.backends.logs.of(session).extent().await?.oldest()),
            Start::After(cursor) => resume::Start::Claimed(cursor.position_in(session)?),
        };

        let peer = if query.passive { Peer::Watcher } else { Peer::Client };
        let opening = LinkOpening {
            replaces: query.replaces,
            ..opening(session, access.caller.user.clone(), transport, peer)
        };
        let place = self.count_link(here, row, &opening).await?;

        let resuming = matches!(start, resume::Start::Claimed(_));
        if resuming {
            self.metrics.resumes.add(1, &[]);
        }
        let hold = (!query.passive).then(|| self.holds.take(session, holds::LINK));
        // A person opens a link with no cursor. One with a cursor is a program reconnecting by itself.
        if has_sandbox && !query.passive && !resuming {
            self.wake_in_background(session, Origin::by(ChangeCause::Link, &access.caller.user));
        }
        let grant = self.keys.revocations.grant(&access.caller);
        Ok(Admission {
            opening,
            session_owner: owner_of(row),
            place,
            reader: Reader { session, with_links: query.links },
            start,
            grant: Some(grant),
            has_sandbox,
            hold,
            subscription,
        })
    }

    /// To the caller's device session, which is made if there is none. Whatever is read after this call is no
    /// older than the link's first event.
    pub async fn admit_device(&self, caller: &Caller) -> Result<(SessionRow, Admission)> {
        let here = self.take_place(caller.owner())?;
        let (mut tx, fresh) = (self.backends.begin().await?, self.backends.logs.new_session());
        let session =
            tx.session_by_alias((&caller.tenant, &caller.user), DEVICE_ALIAS, DEVICE_ALIAS, fresh).await?;
        if session == fresh {
            self.use_tenant(&mut tx, &caller.tenant).await?;
            tx.limit_check(session, &[Limit::Sessions]).await??;
        }
        tx.commit().await?;
        let (subscription, end) = self.hub.subscribe(session).await;
        let start = resume::Start::Verified(end.ok_or_else(log_not_reached)?);
        let row = self.backends.store.session_get(session).await?;
        // Its last event would lie behind the link's start.
        let ended =
            || Failure::new(ErrorCode::Unavailable, "the session has just ended; try again for a new one");
        let row = row.filter(|row| !row.state.is_over()).ok_or_else(ended)?;
        let opening = opening(session, caller.user.clone(), Transport::WebSocket, Peer::Device);
        let admission = Admission {
            place: self.count_link(here, &row, &opening).await?,
            session_owner: owner_of(&row),
            opening,
            reader: Reader { session, with_links: true },
            start,
            grant: Some(self.keys.revocations.grant(caller)),
            has_sandbox: false,
            hold: Some(self.holds.take(session, holds::LINK)),
            subscription,
        };
        Ok((row, admission))
    }

    /// For an app whose key has been checked.
    pub async fn admit_app(&self, session: SessionId, user: Name) -> Result<Admission> {
        let session_owner =
            owner_of(&self.backends.store.session_get(session).await?.ok_or_else(|| no_such("session"))?);
        let place = Place::uncounted(self.take_place(session_owner)?);
        let (subscription, end) = self.hub.subscribe(session).await;
        Ok(Admission {
            opening: opening(session, user, Transport::WebSocket, Peer::App),
            reader: Reader { session, with_links: false },
            start: resume::Start::Verified(end.ok_or_else(log_not_reached)?),
            grant: None,
            session_owner,
            place,
            has_sandbox: false,
            hold: None,
            subscription,
        })
    }

    pub async fn list_links(&self, access: &Access, query: LinkListQuery) -> Result<LinkPage> {
        let (session, limit) = (access.on_record()?.id, page_size(query.limit)?);
        let rows = self.backends.store.link_list(session, query.after, limit + 1).await?;
        let mut links: Vec<Link> = rows.into_iter().map(Into::into).collect();
        let next = cut_page(&mut links, limit).map(|link| link.opening.id);

        // An open link's figures change with every ping, so they are asked of its gateway and not stored.
        let mut open: HashMap<GatewayId, Vec<LinkId>> = HashMap::new();
        for link in links.iter().filter(|link| link.disconnect.is_none()) {
            open.entry(link.gateway).or_default().push(link.opening.id);
        }
        let bus = &self.backends.bus;
        let ask = async |(owner, links)| {
            bus.call(Replica::Gateway(owner), &InspectLinks { session, links }, CALL_TIMEOUT).await
        };
        let mut current: HashMap<_, _> =
            join_all(open.into_iter().map(ask)).await.into_iter().flatten().flatten().collect();
        for link in &mut links {
            link.stats = current.remove(&link.opening.id).or(link.stats.take());
        }
        Ok(LinkPage { links, next })
    }

    pub async fn stop_link(&self, access: &Access, link: LinkId) -> Result<()> {
        let session = access.visible()?.id;
        let row = self.backends.store.link_get(session, link).await?.ok_or_else(|| no_such("link"))?;
        if row.disconnect.is_none() {
            let stop = StopLink { session, link, replaced: false };
            self.backends.bus.call(Replica::Gateway(row.gateway), &stop, CALL_TIMEOUT).await?;
        }
        Ok(())
    }
}
