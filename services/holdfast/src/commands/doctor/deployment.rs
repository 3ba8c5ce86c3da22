//! The servers that the settings name, and the services that use them.

use std::time::Duration;

use anyhow::{anyhow, ensure};
use holdfast_bus::{Bus, Error, Log, Usage};
use holdfast_service::Backends;
use holdfast_settings::Settings;

use super::Report;

const TIMEOUT: Duration = Duration::from_secs(3);
/// State changes leave the outbox within a second, so this many have been waiting.
const OUTBOX_LIMIT: i64 = 10_000;

async fn with_timeout<T, E: Into<anyhow::Error>>(
    work: impl Future<Output = Result<T, E>>,
) -> anyhow::Result<T> {
    tokio::time::timeout(TIMEOUT, work)
        .await
        .map_err(|_| anyhow!("no answer in {TIMEOUT:?}"))?
        .map_err(Into::into)
}

pub async fn check(settings: Settings, report: &mut Report) {
    let remedy = "Give the services' settings with --config, or run this beside a `holdfast up`.";
    let Some(backends) = report.step("settings", Backends::new("holdfast", settings).await, remedy) else {
        return;
    };
    let Backends { settings, store, bus, fencing, .. } = &backends;

    // The connection is made in the background.
    let _ = tokio::time::timeout(TIMEOUT, async {
        while bus.check().is_err() {
            tokio::time::sleep(Duration::from_millis(25)).await;
        }
    })
    .await;
    if report.step("NATS", bus.check(), "Start it, and check the address and password in nats.url.").is_some()
    {
        if let Some(lack) = bus.lacks() {
            report.warn("NATS", &lack, "Upgrade it to a current release, which opens the same folder.");
        }
        // Without Postgres, which has a step of its own, only the first is known.
        let _ = with_timeout(backends.logs.count_partitions()).await;
        for log in backends.logs.known() {
            check_log(bus, log, report).await;
        }
    }
    report.step(
        "Redis",
        with_timeout(fencing.check()).await,
        "Start it, and check the address and password in redis.url.",
    );
    let remedy = "Start it, and check the address, password and database in postgres.url.";
    let Some(now) = report.step("Postgres", with_timeout(store.reach()).await, remedy) else { return };
    report.step(
        "Postgres's disk",
        with_timeout(store.check_writes()).await,
        "Free space on it, and check that the server is the primary. Nothing needs a restart.",
    );
    let skew = (chrono::Utc::now() - now).num_seconds().abs();
    let clocks = if skew < 5 { Ok(()) } else { Err(format!("this machine and Postgres differ by {skew} s")) };
    report.step("clocks", clocks, "Run NTP on every machine: tokens expire by the gateways' clocks.");

    let overview = with_timeout(store.overview(settings.redis.lease)).await;
    let Some(overview) = report.step("the schema", overview, "Run `holdfast migrate`, or start any service.")
    else {
        return;
    };
    for service in crate::services() {
        let replicas = overview.replicas.iter().filter(|replica| replica.service == service.name).count();
        let running = if replicas > 0 { Ok(()) } else { Err("no replica is running") };
        report.step(&format!("{} ({replicas})", service.name), running, &how_to_start(service.name));
    }
    let outbox = || {
        ensure!(
            overview.counts.outbox < OUTBOX_LIMIT,
            "{} state changes wait for the log",
            overview.counts.outbox
        );
        Ok(())
    };
    report.step(
        "the outbox",
        outbox(),
        "Look for `the outbox is waiting` in a service's log. Is NATS's disk full?",
    );
    if let Ok(rejects @ 1..) = with_timeout(store.outbox_rejects(Duration::from_hours(24))).await {
        let finding = format!("{rejects} state changes of the last day could not be stored in the log");
        report.warn("the outbox", &finding, "The table outbox_rejects has each, with its cause.");
    }
}

fn how_to_start(service: &str) -> String {
    let start = format!(
        "Start it with `holdfast serve {service}`. If it is started, its log says what it waits for."
    );
    if service != log_keeper::SERVICE.name {
        return start;
    }
    // An upgraded deployment has never had it.
    format!(
        "{start}\n        \
         It archives the log, which heartbeat trimmed in 0.1.0. Without it, the log fills up and writers wait.\n        \
         If each service has a NATS user, add the user log-keeper from deploy/nats/users.conf, with\n        \
         NATS_PASSWORD_LOG_KEEPER. docs/upgrading.md has the steps."
    )
}

async fn check_log(bus: &Bus, log: &Log, report: &mut Report) {
    let name = if log.partition() == 0 {
        "the log".into()
    } else {
        format!("the log's partition {}", log.partition())
    };
    let outcome = async {
        log.open_existing().await?;
        log.check_writes().await?;
        log.usage().await
    };
    let outcome = outcome.await;
    let remedy = match &outcome {
        Err(Error::NoLog) => {
            "Start any service, which makes it. JetStream needs more storage than log.max_size for each partition, and 256 MiB."
        }
        Err(Error::Full) => "Start log-keeper. If it runs, its log says what it waits for.",
        _ if !bus.has_jetstream() => {
            "If NATS's disk has been full, it has turned JetStream off: free space, then restart NATS. \
             Otherwise enable JetStream."
        }
        _ => {
            "Once its disk has been full, NATS stores nothing more: free space, then restart NATS. Its log has the cause."
        }
    };
    let Some(Usage { extent, bytes, max_bytes, .. }) = report.step(&name, outcome, remedy) else { return };
    if !extent.holes.is_empty() {
        let finding = format!("NATS has lost {} stretches from its middle", extent.holes.len());
        report.warn(&name, &finding, "Readers who cross one get a reset. Check NATS's disk, and its log.");
    }
    if bytes > max_bytes / 2 {
        let remedy = "Its heaviest writers are waiting. Check log-keeper and Postgres, or add partitions.";
        report.warn(&name, &format!("{bytes} of its {max_bytes} bytes wait to be archived"), remedy);
    }
}
