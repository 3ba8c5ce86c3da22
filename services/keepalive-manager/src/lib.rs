//! keepalive-manager makes lobbies, and keeps a Moonlight client in each so that it is never empty.
//!
//! A lobby has one driver at a time, which holds the lease on its row and takes the steps that
//! `holdfast_machines::lobby` names. A replica lists each Wolf once for all its drivers.

mod driver;
mod host;
mod instances;
mod leaks;
mod lease;
mod reconcile;
mod start;
mod viewers;

use std::{
    collections::{BTreeMap, HashSet},
    convert::Infallible,
    future::pending,
    sync::Arc,
    time::Duration,
};

use futures_util::future::join_all;
use holdfast_bus::Replica;
use holdfast_machines::lobby::stream_prefix;
use holdfast_protocol::SessionId;
use holdfast_service::{
    Backends, Service, health,
    reconcile::{Pass, every, every_or_when, until_it_works},
    scheduler::Scheduler,
};
use holdfast_settings::Lobbies;
use holdfast_store::Topic;
use holdfast_telemetry as telemetry;
use holdfast_wolf::RecipeCipher;
use opentelemetry::KeyValue;
use tokio::sync::{Notify, watch};
use tokio_util::task::TaskTracker;

use crate::host::Host;

pub const SERVICE: Service = Service {
    name: "keepalive-manager",
    about: env!("CARGO_PKG_DESCRIPTION"),
    run: |backends| Box::pin(run(backends)),
};

/// How late a lease that has run out may be seen, or a change whose notification was lost.
const TICK: Duration = Duration::from_millis(250);
const MAX_DRIVERS: usize = 2000;

struct Manager {
    backends: Backends,
    cipher: RecipeCipher,
    hosts: BTreeMap<String, Host>,
    /// Begins the name of each of this deployment's keepalives.
    prefix: String,
    /// The lobbies whose rows had an unanswered request when they were last listed.
    asked: watch::Sender<HashSet<SessionId>>,
    moonlight_failed: Notify,
}

impl Manager {
    fn settings(&self) -> &Lobbies {
        &self.backends.settings.lobbies
    }

    /// A lobby on any other host is left to a replica whose settings have it.
    fn host_names(&self) -> Vec<&str> {
        self.hosts.keys().map(String::as_str).collect()
    }
}

async fn run(backends: Backends) -> anyhow::Result<()> {
    let settings = &backends.settings;
    if settings.wolf.hosts.is_empty() {
        let idle = async {
            backends.set_serving();
            pending().await
        };
        return health::serve_worker(&backends, settings.lobbies.listen, idle).await;
    }
    let cipher = RecipeCipher::new(settings)?;
    let hosts =
        settings.wolf.hosts.iter().map(|(name, host)| Ok((name.clone(), Host::new(name, host, settings)?)));
    let hosts = hosts.collect::<anyhow::Result<_>>()?;

    let drivers = TaskTracker::new();
    let work = async {
        let prefix = stream_prefix(&until_it_works("start", || backends.store.deployment_id()).await);
        let (asked, moonlight_failed) = Default::default();
        serve(
            Arc::new(Manager { backends: backends.clone(), cipher, hosts, prefix, asked, moonlight_failed }),
            &drivers,
        )
        .await
    };
    let outcome = health::serve_worker(&backends, settings.lobbies.listen, work).await;
    // Each driver has given up its lease, and ends once a successor's keepalive is in the lobby.
    drivers.close();
    if tokio::time::timeout(settings.lobbies.handover_timeout, drivers.wait()).await.is_err() {
        tracing::warn!(lobbies = drivers.len(), "leaving before another replica has taken over");
    }
    outcome
}

async fn serve(manager: Arc<Manager>, drivers: &TaskTracker) -> anyhow::Result<()> {
    let (shared, Backends { bus, store, .. }) = (manager.clone(), &manager.backends);
    let scheduler =
        Scheduler::new(drivers.clone(), move |session| Box::pin(lease::run(shared.clone(), session)));
    let due = store.subscribe(Topic::LobbyDue);
    let find_work = || async {
        let mut asked = HashSet::new();
        for (session, is_free) in store.lobby_list_due(&manager.host_names()).await? {
            if is_free {
                scheduler.start(session, MAX_DRIVERS);
            } else {
                asked.insert(session);
            }
        }
        if !asked.is_empty() {
            manager.asked.send_replace(asked);
        }
        Ok(Pass::Done)
    };
    manager.backends.set_serving();
    tokio::select! {
        _ = join_all(manager.hosts.values().map(|host| host.run(&manager))) => Ok(()),
        never = every_or_when("finding lobbies", TICK, due.nudge(), find_work) => match never {},
        never = reconcile::run(&manager) => match never {},
        never = count_keepalives(&manager) => match never {},
        ended = bus.answer(Replica::Any, |call| reconcile::on_request(&manager, call)) => Ok(ended?),
        ended = bus.answer(Replica::Any, |call| viewers::join(&manager, call)) => Ok(ended?),
    }
}

async fn count_keepalives(manager: &Manager) -> Infallible {
    let about = "Keepalives in the whole deployment, by status";
    let gauge = telemetry::meter().u64_gauge("holdfast.keepalives").with_description(about).build();
    let count = || async {
        for (status, count) in manager.backends.store.lobby_count().await?.by_status() {
            gauge.record(*count, &[KeyValue::new("status", status.as_str())]);
        }
        Ok(Pass::Done)
    };
    every("counting keepalives", manager.settings().check_interval, count).await
}
