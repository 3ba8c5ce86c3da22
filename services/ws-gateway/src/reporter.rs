//! Tells heartbeat of the links that open and close here, and that this gateway is alive.

use std::{collections::VecDeque, convert::Infallible, time::Duration};

use holdfast_bus::Replica;
use holdfast_fencing::Claimant;
use holdfast_protocol::messages::{Beacon, GatewayTerm, LinkNews, LinkReport, Standing};
use holdfast_service::reconcile::{Pass, every, every_or_when};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::Gateway;

const LINKS_PER_REPORT: usize = 256;
/// Lets news gather, so that a crowd of links costs heartbeat a few transactions.
const GATHER: Duration = Duration::from_millis(20);
const RETRY_AFTER: Duration = Duration::from_millis(500);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Reporter {
    state: Mutex<State>,
    news: Notify,
    sent_all: Notify,
}

#[derive(Default)]
struct State {
    term: i32,
    /// News stays here until NATS has stored it.
    unsent: VecDeque<LinkNews>,
}

impl Reporter {
    /// Waits a little for the last reports. Without them, heartbeat closes the links out by itself.
    pub async fn flush(&self) {
        let sent_all = self.sent_all.notified();
        if !self.state.lock().unsent.is_empty() {
            let _ = tokio::time::timeout(FLUSH_TIMEOUT, sent_all).await;
        }
    }
}

impl Gateway {
    pub fn report(&self, news: LinkNews) {
        let mut state = self.reporter.state.lock();
        state.unsent.push_back(news);
        if state.unsent.len() / 4 > self.settings().gateway.max_links.get().max(1000) as usize {
            state.unsent.clear();
            drop(state);
            self.start_new_term("too many reports were waiting for NATS");
        }
        self.reporter.news.notify_one();
    }

    /// For when heartbeat's picture of this gateway may be wrong. See [`GatewayTerm`].
    pub fn start_new_term(&self, why: &str) {
        let mut state = self.reporter.state.lock();
        state.term += 1;
        tracing::warn!(term = state.term, "reporting all links again: {why}");
        let open =
            self.hub.links().into_iter().map(|link| LinkNews { opening: link.opening.clone(), closed: None });
        state.unsent.extend(open);
        self.reporter.news.notify_one();
    }

    pub fn term(&self) -> GatewayTerm {
        GatewayTerm { gateway: self.id, term: self.reporter.state.lock().term }
    }
}

/// The two signs of life have a loop each, so that a stalled server delays only its own.
pub async fn run(gateway: &Gateway) -> Infallible {
    let (claimant, period) = (gateway.backends.fencing.claimant(), gateway.backends.fencing.renew_every());
    tokio::select! {
        never = every_or_when("reporting links", RETRY_AFTER, &gateway.reporter.news, || send(gateway)) => never,
        never = every("the beacon", period, || beacon(gateway, period)) => never,
        never = every("the gateway's lease", period, || renew_lease(gateway, &claimant)) => never,
    }
}

async fn send(gateway: &Gateway) -> anyhow::Result<Pass> {
    let reporter = &gateway.reporter;
    let waiting = reporter.state.lock().unsent.len();
    if waiting == 0 {
        return Ok(Pass::Done);
    }
    if waiting < LINKS_PER_REPORT {
        tokio::time::sleep(GATHER).await;
    }
    let report = {
        let state = reporter.state.lock();
        let links = state.unsent.iter().take(LINKS_PER_REPORT).cloned().collect();
        LinkReport { from: GatewayTerm { gateway: gateway.id, term: state.term }, links }
    };
    gateway.backends.bus.enqueue(&report).await?;

    let mut state = reporter.state.lock();
    // A new term may have cleared the queue meanwhile; what is in it then must all be sent.
    if state.term == report.from.term {
        let sent = report.links.len().min(state.unsent.len());
        state.unsent.drain(..sent);
    }
    if !state.unsent.is_empty() {
        return Ok(Pass::More);
    }
    state.unsent.shrink_to_fit();
    reporter.sent_all.notify_waiters();
    Ok(Pass::Done)
}

async fn beacon(gateway: &Gateway, limit: Duration) -> anyhow::Result<Pass> {
    let from = gateway.term();
    if gateway.backends.bus.call(Replica::Any, &Beacon { from }, limit).await? == Standing::WrittenOff {
        gateway.start_new_term("heartbeat took this gateway for dead");
    }
    Ok(Pass::Done)
}

async fn renew_lease(gateway: &Gateway, claimant: &Claimant) -> anyhow::Result<Pass> {
    claimant.take(&[gateway.term().to_string()]).await?;
    Ok(Pass::Done)
}
