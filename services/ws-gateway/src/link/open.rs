//! A link's life from admission to its last report, whatever its transport.

use std::{convert::Infallible, sync::Arc, time::Duration};

use chrono::Utc;
use holdfast_fencing::Hold;
use holdfast_machines::{
    disconnect::{Cause, Ending},
    pulse::{self, Step},
};
use holdfast_protocol::{
    Cursor, LinkOpening, Position, Transport,
    frame::{Hello, ServerFrame},
    messages::LinkNews,
};
use tokio::time::Instant;

use super::{Link, Outgoing, State, feed, renew::expires_in_ms};
use crate::{Gateway, auth::Grant, replay::Reader};

/// A request for a link that has passed every check.
pub struct Admission {
    pub opening: LinkOpening,
    pub reader: Reader,
    pub start: Position,
    /// `start` came from the log itself, not from the client.
    pub start_is_in_log: bool,
    pub grant: Option<Grant>,
    pub has_sandbox: bool,
    /// `None` for a link that only watches.
    pub hold: Option<Hold>,
}

/// A link that the hub and heartbeat know of. Dropping it tells them that it is gone.
pub struct OpenLink {
    pub gateway: Arc<Gateway>,
    pub link: Arc<Link>,
    pub ending: Ending,
    start: (Position, bool),
    _hold: Option<Hold>,
}

impl Admission {
    pub fn open(self, gateway: Arc<Gateway>) -> OpenLink {
        let settings = gateway.settings();
        let link = Arc::new(Link {
            opening: self.opening,
            reader: self.reader,
            has_sandbox: self.has_sandbox,
            opened: Instant::now(),
            max_queued: settings.gateway.max_queue_size.try_into().unwrap_or(usize::MAX),
            state: State { grant: self.grant, ..State::default() }.into(),
            filled: Default::default(),
            changed: Default::default(),
        });
        link.push(ServerFrame::Hello(Hello {
            cursor: Cursor::new(link.opening.session, self.start),
            link: link.opening.id,
            ping_interval_ms: settings.heartbeat.ping_interval.as_millis().try_into().unwrap_or(u64::MAX),
            max_message_bytes: settings.gateway.max_message_bytes(),
            expires_in_ms: self.grant.map(expires_in_ms),
        }));
        gateway.hub.register(link.clone());
        // After registering, so that either a drain or a revocation sees the link, or the link sees it.
        if gateway.draining.is_cancelled() {
            link.close(Cause::Draining);
        } else if self.grant.is_some_and(|grant| gateway.keys.revocations.is_void(grant)) {
            link.close(Cause::TokenExpired);
        }
        gateway.report(LinkNews { opening: link.opening.clone(), closed: None });
        gateway.metrics.links(1, link.opening.transport);
        let start = (self.start, self.start_is_in_log);
        OpenLink { gateway, link, ending: Ending::Broken, start, _hold: self.hold }
    }
}

impl OpenLink {
    /// Keeps the link fed and pinged until there is cause to close it.
    pub async fn attend(&self) -> Cause {
        tokio::select! {
            biased;
            cause = self.link.until(|state| state.closing) => cause,
            never = feed::run(&self.gateway, &self.link, self.start) => match never {},
            never = self.keep_time() => match never {},
        }
    }

    /// Notes how the link ended. If we had cause to close it, that outranks what was `seen`.
    pub fn end(&mut self, seen: Ending) {
        self.ending = self.link.closing().map_or(seen, Ending::Ours);
    }

    /// Ends a link that was never attended.
    pub fn refuse(mut self) {
        self.end(Ending::Ours(Cause::Stopped));
    }

    async fn keep_time(&self) -> Infallible {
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
                let renewed = link.until(|state| (state.grant != grant).then_some(()));
                let _ = tokio::time::timeout(until_ping.min(token_lasts), renewed).await;
                continue;
            }
            next_ping = Instant::now() + settings.ping_interval;
            let policy = pulse::Policy {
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
