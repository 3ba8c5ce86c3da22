//! ws-gateway is Holdfast's only public edge.
//!
//! It keeps nothing that a client needs: a link is a cursor into the log, so any gateway can take over from any
//! other. Each module uses only those that are listed after it:
//!
//! - `router` joins the edges, which are `api`, `proxy`, `dialects` and `console`. No edge calls another.
//! - `link` runs a connection that an edge has accepted, and `request` reads what all edges read.
//! - `tenants` and `sessions` have the operations on those.
//! - `shares` gives each caller a part of what all share.
//! - `hub` follows the sessions that have links here, and `auth` checks tokens.
//!
//! Beside them, `reporter` tells heartbeat who is here, `control` answers other processes, and `revocations` closes
//! the links of revoked tokens.

mod api;
pub mod auth;
mod body;
mod console;
mod control;
mod dialects;
mod failure;
mod hub;
mod link;
mod metrics;
mod proxy;
mod reporter;
mod request;
mod revocations;
mod router;
mod sessions;
mod shares;
mod tenants;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use holdfast_apps::InputBatcher;
use holdfast_fencing::Holds;
use holdfast_protocol::GatewayId;
use holdfast_service::{Backends, Service, callback::Callbacks, health, http, reconcile::until_it_works};
use holdfast_settings::Settings;
use tokio::{sync::Mutex, task::JoinHandle};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    auth::{Keys, Throttle},
    hub::Hub,
    metrics::Metrics,
    proxy::outbound::Outbound,
    reporter::Reporter,
    sessions::Waits,
    shares::Shares,
};

pub const SERVICE: Service = Service {
    name: "ws-gateway",
    about: env!("CARGO_PKG_DESCRIPTION"),
    run: |backends| Box::pin(run(backends)),
};

/// What all of a gateway's tasks share.
struct Gateway {
    id: GatewayId,
    backends: Backends,
    keys: Keys,
    revocations_loaded_at: Mutex<Option<Instant>>,
    hub: Arc<Hub>,
    apps: InputBatcher,
    holds: Holds,
    reporter: Reporter,
    throttle: Throttle,
    shares: Shares,
    metrics: Metrics,
    waits: Waits,
    callbacks: Callbacks,
    outbound: Outbound,
    /// One for each link, proxied request, tool call, transfer of files and socket to a command.
    connections: TaskTracker,
    /// Cancelled `gateway.drain_after` later than `Backends::stopping`.
    draining: CancellationToken,
}

impl Gateway {
    fn settings(&self) -> &Settings {
        &self.backends.settings
    }

    fn allows_origin(&self, origin: &axum::http::HeaderValue) -> bool {
        self.settings().gateway.allowed_origins.iter().any(|listed| listed == "*" || origin == listed)
    }
}

async fn run(backends: Backends) -> anyhow::Result<()> {
    let settings = backends.settings.clone();
    let keys = Keys::new(&settings)?;
    let gateway = Arc::new(Gateway {
        id: GatewayId::generate(),
        revocations_loaded_at: Mutex::default(),
        hub: Hub::new(&backends).into(),
        apps: InputBatcher::new(backends.store.clone(), backends.settings.app_policy()),
        holds: backends.fencing.holds(),
        reporter: Reporter::default(),
        throttle: Throttle::new(&settings, keys.revocations.tenants.clone()),
        shares: Shares::new(&settings),
        keys,
        metrics: Metrics::new(),
        waits: Waits::default(),
        callbacks: Callbacks::new(&settings)?,
        outbound: Outbound::new(&settings)?,
        connections: TaskTracker::new(),
        draining: CancellationToken::new(),
        backends,
    });

    let listener = http::listen(settings.gateway.listen)?;
    // Long enough that the ping rule, which has the better diagnosis, comes first.
    let pings = settings.heartbeat.ping_interval.saturating_mul(settings.heartbeat.max_missed_pings.get());
    let stall_timeout = http::STALL_TIMEOUT.max(pings.max(settings.heartbeat.dead_after).saturating_mul(2));
    let drained = CancellationToken::new();
    let serve = http::serve(listener, router::router(&gateway), stall_timeout, drained.clone());
    if let Some(address) = settings.gateway.metrics_listen {
        tokio::spawn(http::serve(
            http::listen(address)?,
            health::metrics_routes(),
            http::STALL_TIMEOUT,
            drained.clone(),
        ));
    }
    let shut_down = async {
        gateway.backends.stopping.cancelled().await;
        // It is unready already, and serves on until the load balancer has noticed.
        tokio::time::sleep(settings.gateway.drain_after.unwrap_or_default()).await;
        gateway.draining.cancel();
        drain(&gateway).await;
        drained.cancel();
        gateway.reporter.flush().await;
    };

    // On a worker thread, like the links that it feeds.
    let background = tokio::spawn(background(gateway.clone()));
    tokio::select! {
        ((), ()) = async { tokio::join!(serve, shut_down) } => Ok(()),
        ended = background => ended?,
    }
}

async fn background(gateway: Arc<Gateway>) -> anyhow::Result<()> {
    gateway.backends.reached().await;
    until_it_works("reading revocations", || gateway.load_revocations()).await;
    // The busy loops have tasks of their own, or each event and live frame would poll all the rest.
    let log = spawn(&gateway, |gateway| async move { hub::follow_log(&gateway).await });
    let live = spawn(&gateway, |gateway| async move { gateway.hub.listen().await });
    let log_reads = spawn(&gateway, |gateway| async move { gateway.hub.serve_reads().await });
    tokio::select! {
        ended = log => match ended? {},
        ended = live => match ended? {},
        ended = log_reads => match ended? {},
        never = gateway.holds.mirror() => match never {},
        never = gateway.store_unconfirmed_holds() => match never {},
        never = gateway.apps.run() => match never {},
        never = gateway.follow_revocations() => match never {},
        never = gateway.keys.follow_issuer() => match never {},
        never = reporter::run(&gateway) => match never {},
        ended = control::answer(&gateway) => Ok(ended?),
    }
}

fn spawn<F>(gateway: &Arc<Gateway>, work: impl FnOnce(Arc<Gateway>) -> F) -> JoinHandle<F::Output>
where
    F: Future<Output: Send> + Send + 'static,
{
    tokio::spawn(work(gateway.clone()))
}

/// Closes links a few at a time, so that their clients do not all land on the other gateways at once.
async fn drain(gateway: &Gateway) {
    /// A few links need not take the whole of `gateway.drain`.
    const WIDEST_SPACING: Duration = Duration::from_millis(100);

    let links = gateway.hub.links();
    tracing::info!(links = links.len(), "draining");
    let spacing = gateway.settings().gateway.drain / u32::try_from(links.len().max(1)).unwrap_or(u32::MAX);
    let mut next = tokio::time::Instant::now();
    for link in links {
        tokio::time::sleep_until(next).await;
        link.close(holdfast_machines::disconnect::Cause::Draining);
        next += spacing.min(WIDEST_SPACING);
    }
    gateway.connections.close();
    let _ = tokio::time::timeout(gateway.settings().heartbeat.close_timeout * 2, gateway.connections.wait())
        .await;
}
