//! wolf-health probes each Wolf, restarts it when it is down, and announces that it is back.
//!
//! One replica at a time watches a host, under a lease in Postgres. All that it has counted is stored,
//! and so is each restart before it is asked for, so a replica that takes over does not restart again.

mod host;
mod prober;
mod runners;
mod watcher;

use std::future::pending;

use holdfast_service::{Backends, Service, health};
use tokio_util::task::TaskTracker;

use crate::host::Host;

pub const SERVICE: Service = Service {
    name: "wolf-health",
    about: env!("CARGO_PKG_DESCRIPTION"),
    run: |backends| Box::pin(run(backends)),
};

/// At shutdown each host's lease is released, so that another replica need not wait to take it over.
const HAND_OVER_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(3);

async fn run(backends: Backends) -> anyhow::Result<()> {
    let hosts = backends.settings.wolf.hosts.iter();
    let hosts = hosts.map(|(name, host)| Host::new(&backends, name, host)).collect::<Result<Vec<_>, _>>()?;
    let tasks = TaskTracker::new();
    let work = async {
        for host in hosts {
            tasks.spawn(host.watch());
        }
        backends.set_serving();
        pending().await
    };
    let outcome = health::serve_worker(&backends, backends.settings.wolf.listen, work).await;
    tasks.close();
    let _ = tokio::time::timeout(HAND_OVER_TIMEOUT, tasks.wait()).await;
    outcome
}
