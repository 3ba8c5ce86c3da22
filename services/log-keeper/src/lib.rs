//! log-keeper moves the log's older events to the archive, applies retention there, and prunes old rows.
//!
//! While none runs, nothing is dropped: events stay in JetStream, and writers wait once that fills up. Replicas
//! take turns at each partition.

mod archive;
mod expire;
mod prune;

use std::time::Duration;

use holdfast_bus::{Bus, Log};
use holdfast_service::{
    Backends, Service, health,
    reconcile::{Pass, every},
};

use crate::{archive::Archiver, expire::Expirer};

pub const SERVICE: Service = Service {
    name: "log-keeper",
    about: env!("CARGO_PKG_DESCRIPTION"),
    run: |backends| Box::pin(run(backends)),
};

const PRUNE_EVERY: Duration = Duration::from_mins(1);
/// Writers may be waiting, and a look costs one request.
const ARCHIVE_EVERY: Duration = Duration::from_millis(500);
const CONFIGURE_EVERY: Duration = Duration::from_secs(5);

async fn run(backends: Backends) -> anyhow::Result<()> {
    let Backends { settings, logs, bus, .. } = &backends;
    let (archiver, expirer) = (Archiver::new(&backends), Expirer::new(&backends));
    let archive = |log| {
        every("archiving the log", ARCHIVE_EVERY.min(settings.log.trim_interval), {
            let archiver = &archiver;
            move || archiver.move_batch(log)
        })
    };
    let work = async {
        backends.set_serving();
        tokio::select! {
            never = logs.for_each(archive) => match never {},
            never = every("expiring events", settings.log.trim_interval, || expirer.drop_batch()) => match never {},
            never = every("pruning rows", PRUNE_EVERY.min(settings.heartbeat.keep_records), || prune::old_rows(&backends)) => match never {},
        }
    };
    // Again and again, since a heartbeat of release 0.1.0 puts its own back. A full log may need it in order to open.
    let configure = |log| every("setting the log's limits", CONFIGURE_EVERY, move || apply_options(bus, log));
    tokio::select! {
        outcome = health::serve_worker(&backends, settings.log.listen, work) => outcome,
        never = logs.for_each(configure) => match never {},
    }
}

async fn apply_options(bus: &Bus, log: &Log) -> anyhow::Result<Pass> {
    while bus.check().is_err() {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    log.apply_options().await?;
    Ok(Pass::Done)
}
