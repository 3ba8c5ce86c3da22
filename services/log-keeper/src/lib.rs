//! log-keeper moves the log's older events to the archive, applies retention there, and prunes old rows.
//! As the one reader of the whole log it also counts events and sends tenants' webhooks, and it carries out erasures.
//!
//! While none runs, nothing is dropped: events stay in JetStream, and writers wait once that fills up. Replicas
//! take turns at each partition.

mod archive;
mod erase;
mod expire;
mod prune;
mod scan;
mod webhooks;

use std::{sync::Arc, time::Duration};

use holdfast_bus::{Bus, Log};
use holdfast_service::{
    Backends, Service, health,
    reconcile::{Pass, every},
};

use crate::{archive::Archiver, expire::Expirer, scan::Scanner};

pub const SERVICE: Service = Service {
    name: "log-keeper",
    about: env!("CARGO_PKG_DESCRIPTION"),
    run: |backends| Box::pin(run(backends)),
};

const PRUNE_EVERY: Duration = Duration::from_mins(1);
/// Writers and webhooks may be waiting, and a look costs two requests.
const READ_EVERY: Duration = Duration::from_millis(250);
const ERASE_EVERY: Duration = Duration::from_secs(1);
/// A look for what is past a tenant's retention costs a probe for each of its sessions, so it is made this much less often.
const TRIMS_PER_TENANTS_TRIM: u32 = 12;
const CONFIGURE_EVERY: Duration = Duration::from_secs(5);

async fn run(backends: Backends) -> anyhow::Result<()> {
    let Backends { settings, logs, bus, .. } = &backends;
    let scanner = Arc::new(Scanner::new(&backends));
    let (archiver, expirer) = (Archiver::new(&backends, scanner.clone()), Expirer::new(&backends));
    // By turns, since both take the partition's lock.
    let read = |log| {
        let (scanner, archiver) = (&scanner, &archiver);
        every("archiving the log", READ_EVERY.min(settings.log.trim_interval), move || async move {
            let (scanned, moved) = (scanner.scan_page(log).await, archiver.move_batch(log).await?);
            Ok(Pass::more_if(scanned? == Pass::More || moved == Pass::More))
        })
    };
    let add_up = || async {
        backends.store.limit_note_full(None).await?;
        Ok(backends.store.link_place_adopt().await.map(|()| Pass::Done)?)
    };
    let tenants_trim_interval = settings.log.trim_interval * TRIMS_PER_TENANTS_TRIM;
    let work = async {
        backends.set_serving();
        tokio::select! {
            never = logs.for_each(read) => match never {},
            ended = webhooks::run(&backends, &scanner.queued) => match ended? {},
            never = every("erasing", ERASE_EVERY, || erase::take_steps(&backends, &archiver)) => match never {},
            never = every("adding up what tenants hold", settings.log.trim_interval, add_up) => match never {},
            never = every("expiring tenants' events", tenants_trim_interval, || expirer.drop_batch_for_tenants()) => match never {},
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
