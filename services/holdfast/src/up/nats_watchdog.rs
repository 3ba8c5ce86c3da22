//! Restarts the stack's NATS after a full disk.

use std::{convert::Infallible, time::Duration};

use holdfast_bus::{Bus, Error, Log, LogOptions};
use holdfast_protocol::messages::INBOX_PREFIX;
use holdfast_settings::Settings;
use holdfast_store::Store;
use serde_json::Value;

use super::{
    folder::Folder,
    nats::NAME,
    servers::Servers,
    supervisor::{Supervisor, say},
};

const CHECK_EVERY: Duration = Duration::from_secs(2);
/// With less, the disk would be full again at once.
const ROOM_TO_RESTART: u64 = 1 << 20;

/// Once a write has found the disk full, NATS stores nothing more until it is restarted.
pub async fn restart_after_a_full_disk(
    folder: &Folder,
    servers: &Servers,
    settings: &Settings,
    gateways: &[String],
    supervisor: &Supervisor,
) -> anyhow::Result<Infallible> {
    let http = holdfast_http::pooled().timeout(CHECK_EVERY).build()?;
    let lacks_nats = async |gateway: &String| {
        let readiness = async { http.get(format!("{gateway}/readyz")).send().await?.json::<Value>().await };
        readiness.await.is_ok_and(|readiness| readiness["nats"] == false)
    };
    let has_room = || {
        let disk = rustix::fs::statvfs(folder.path.join(NAME));
        disk.is_ok_and(|disk| disk.f_bavail.saturating_mul(disk.f_frsize) >= ROOM_TO_RESTART)
    };
    let mut log = None;
    loop {
        tokio::time::sleep(CHECK_EVERY).await;
        let lacking = futures_util::future::join_all(gateways.iter().map(&lacks_nats)).await;
        if !lacking.contains(&true) || !has_room() {
            continue;
        }
        let (bus, log) = match &log {
            Some(connected) => connected,
            None => log.insert(connect(servers, settings).await?),
        };
        let cannot_store = async || {
            let write = async {
                log.open_existing().await?;
                log.check_writes().await
            };
            // A server that is frozen, or starting, does not answer a ping either.
            matches!(write.await, Err(Error::CannotStore(_) | Error::Unavailable(_)))
                && bus.ping().await.is_ok()
        };
        // Twice, because the server may have come back between a write and its ping.
        if cannot_store().await && cannot_store().await {
            say(format_args!("nats runs and cannot store, as after a full disk; restarting it"));
            supervisor.restart(NAME);
        }
    }
}

async fn connect(servers: &Servers, settings: &Settings) -> anyhow::Result<(Bus, Log)> {
    let options = holdfast_bus::Options {
        name: "holdfast up".into(),
        inbox_prefix: format!("{INBOX_PREFIX}.holdfast"),
        urls: servers.nats_url("holdfast"),
        ca_file: None,
        client_certificate: None,
        credentials_file: None,
        replicas: 1,
    };
    let bus = Bus::connect(options, Store::new(servers.postgres_url(), "holdfast up", 1)?).await?;
    let options = LogOptions { max_bytes: settings.log.max_size, dedupe_window: settings.log.dedupe_window };
    Ok((bus.clone(), Log::new(bus, 0, options)))
}
