//! A link's life from admission to its last report, whatever its transport.

use std::{convert::Infallible, sync::Arc, time::Duration};

use chrono::Utc;
use holdfast_fencing::Hold;
use holdfast_machines::{
    disconnect::{Cause, Ending},
    liveness::{self, Step},
};
use holdfast_protocol::{
    Cursor, Transport,
    frame::{Hello, ServerFrame},
    messages::LinkNews,
};
use tokio::time::Instant;

use super::catch_up;
use crate::{
    Gateway,
    auth::Grant,
    hub::{Link, Outgoing, Queue, Subscription},
    sessions::{Admission, Place},
};

/// A link that the hub and heartbeat know of. Dropping it tells them that it is gone.
pub struct OpenLink {
    pub gateway: Arc<Gateway>,
    pub link: Arc<Link>,
    pub ending: Ending,
    _hold: Option<Hold>,
    _subscription: Subscription,
    _place: Place,
}

impl OpenLink {
    pub fn new(gateway: Arc<Gateway>, admission: Admission) -> Self {
        let Admission {
            opening,
            reader,
            start,
            grant,
            has_sandbox,
            session_owner,
            place,
            hold,
            subscription,
        } = admission;
        let settings = gateway.settings();
        let max_queued = settings.gateway.max_queue_size.try_into().unwrap_or(usize::MAX);
        let queue = Queue::new(max_queued, gateway.shares.buffers.charge(place.owner()));
        let link = Arc::new(Link::new(opening, reader, start, grant, has_sandbox, session_owner, queue));
        link.push(ServerFrame::Hello(Hello {
            cursor: Cursor::new(link.opening.session, start.position()),
            link: link.opening.id,
            ping_interval_ms: settings.heartbeat.ping_interval.as_millis().try_into().unwrap_or(u64::MAX),
            max_message_bytes: settings.gateway.max_message_bytes(),
            expires_in_ms: grant.map(Grant::expires_in_ms),
        }));
        gateway.hub.register(&subscription, link.clone());
        // After registering, so that either a drain or a revocation sees the link, or the link sees it.
        if gateway.draining.is_cancelled() {
            link.close(Cause::Draining);
        } else if grant.is_some_and(|grant| gateway.keys.revocations.is_void(grant)) {
            link.close(Cause::TokenExpired);
        }
        gateway.report(LinkNews { opening: link.opening.clone(), closed: None });
        gateway.metrics.links(1, link.opening.transport);
        Self {
            gateway,
            link,
            ending: Ending::Broken,
            _hold: hold,
            _subscription: subscription,
            _place: place,
        }
    }

    /// Keeps the link fed and pinged until there is cause to close it.
    pub async fn run(&self) -> Cause {
        tokio::select! {
            biased;
            cause = self.link.until_closing() => cause,
            never = catch_up::keep_live(&self.gateway, &self.link) => match never {},
            never = self.ping_and_watch_token() => match never {},
        }
    }

    /// Notes how the link ended. If we had cause to close it, that outranks what was `seen`.
    pub fn end(&mut self, seen: Ending) {
        self.ending = self.link.closing().map_or(seen, Ending::Ours);
    }

    /// Ends a link that was never run.
    pub fn refuse(mut self) {
        self.end(Ending::Ours(Cause::Stopped));
    }

    async fn ping_and_watch_token(&self) -> Infallible {
        let (link, settings) = (&self.link, &self.gateway.settings().heartbeat);
        let mut next_ping = Instant::now() + settings.ping_interval;
        loop {
            let grant = link.grant();
            let token_lasts = grant.map_or(Duration::MAX, Grant::time_left);
            if token_lasts.is_zero() {
                link.close(Cause::TokenExpired);
                return std::future::pending().await;
            }
            let until_ping = next_ping.saturating_duration_since(Instant::now());
            if !until_ping.is_zero() {
                // The new token may be the first to expire.
                let _ = tokio::time::timeout(until_ping.min(token_lasts), link.until_renewed(grant)).await;
                continue;
            }
            next_ping = Instant::now() + settings.ping_interval;
            let policy = liveness::Policy {
                max_missed_pings: settings.max_missed_pings.get(),
                dead_after: settings.dead_after,
            };
            // An SSE client has no way to answer. Its pings make TCP find out whether it is there.
            let step = if link.opening.transport == Transport::Sse { Step::Ping } else { link.tick(policy) };
            if step == Step::Warn {
                tracing::warn!(session = %link.opening.session, link = %link.opening.id, "a link is silent; sending its last ping");
                self.gateway.metrics.warnings.add(1, &[]);
            }
            match step {
                Step::Ping | Step::Warn => link.push(Outgoing::Ping),
                Step::Close => link.close(Cause::Unresponsive),
            }
        }
    }
}

impl Drop for OpenLink {
    fn drop(&mut self) {
        let Self { gateway, link, ending, .. } = self;
        gateway.hub.unregister(link);
        gateway.metrics.links(-1, link.opening.transport);
        let (disconnect, stats) = (ending.clone().record(Utc::now()), link.stats());
        tracing::debug!(session = %link.opening.session, link = %link.opening.id, ?disconnect, ?stats, "a link closed");
        gateway.report(LinkNews { opening: link.opening.clone(), closed: Some((disconnect, stats)) });
    }
}
