//! log-keeper applies retention: it trims the log's oldest events, and prunes old rows.
//!
//! Nothing waits for it. While none runs, rows stay, and so do events until the log reaches JetStream's own size
//! limit. Replicas need no lock, whether they are log-keepers or the heartbeats of release 0.1.0, which also trim.

mod prune;
mod trim;

use std::{convert::Infallible, time::Duration};

use holdfast_service::{
    Backends, Service, health,
    reconcile::{every, until_it_works},
};

pub const SERVICE: Service = Service {
    name: "log-keeper",
    about: env!("CARGO_PKG_DESCRIPTION"),
    run: |backends| Box::pin(run(backends)),
};

const PRUNE_EVERY: Duration = Duration::from_mins(1);

async fn run(backends: Backends) -> anyhow::Result<()> {
    let settings = &backends.settings;
    let (trimmer, prune_every) =
        (trim::Trimmer::new(&backends), PRUNE_EVERY.min(settings.heartbeat.keep_records));
    let work = async {
        backends.set_serving();
        tokio::select! {
            never = apply_limits(&backends) => match never {},
            never = every("trimming the log", settings.log.trim_interval, || trimmer.trim_page()) => match never {},
            never = every("pruning rows", prune_every, || prune::old_rows(&backends)) => match never {},
        }
    };
    health::serve_worker(&backends, settings.log.listen, work).await
}

/// Once for each start, since the settings may have changed.
async fn apply_limits(backends: &Backends) -> Infallible {
    until_it_works("setting the log's limits", || backends.log.apply_options()).await;
    std::future::pending().await
}
