//! Moves a partition's oldest entries to the archive. It commits them there, and only then drops them.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::ensure;
use chrono::Utc;
use holdfast_bus::{Log, Scope, Stored, Usage};
use holdfast_machines::{
    resume::Extent,
    retention::{Batch, Policy},
};
use holdfast_protocol::{SessionId, frame::ResetReason};
use holdfast_service::{Backends, reconcile::Pass};
use holdfast_store::{Archived, NewRun, SessionTrim, Tx};
use holdfast_telemetry::{counter, meter};
use opentelemetry::{
    KeyValue,
    metrics::{Counter, Gauge},
};
use tokio::time::{Duration, Instant};

use crate::scan::Scanner;

const PAGE: usize = 4096;
const BATCH_BYTES: u64 = 16 << 20;
/// Postgres ends a transaction that is idle for a few times as long.
const READ_FOR: Duration = Duration::from_secs(2);

pub struct Archiver {
    backends: Backends,
    policy: Policy,
    scanner: Arc<Scanner>,
    log_bytes: Gauge<u64>,
    archived: Counter<u64>,
}

impl Archiver {
    pub fn new(backends: &Backends, scanner: Arc<Scanner>) -> Self {
        let log = &backends.settings.log;
        Self {
            backends: backends.clone(),
            scanner,
            policy: Policy { recent: log.recent, retention: log.retention, max_bytes: log.max_size },
            log_bytes: meter()
                .u64_gauge("holdfast.log_bytes")
                .with_description("What a partition has in JetStream")
                .build(),
            archived: counter("holdfast.archived", "Entries that have left JetStream for the archive"),
        }
    }

    pub async fn move_batch(&self, log: &Log) -> anyhow::Result<Pass> {
        self.move_batch_by(self.policy, log).await
    }

    /// However recent its entries are.
    pub async fn move_batch_now(&self, log: &Log) -> anyhow::Result<Pass> {
        self.move_batch_by(Policy { recent: Duration::ZERO, ..self.policy }, log).await
    }

    async fn move_batch_by(&self, policy: Policy, log: &Log) -> anyhow::Result<Pass> {
        let (usage, partition) = (log.usage().await?, log.partition());
        self.log_bytes.record(usage.bytes, &[KeyValue::new("partition", i64::from(partition))]);
        if usage.bytes == 0 || !policy.is_due(usage.oldest_stored_at, usage.bytes, Utc::now()) {
            return Ok(Pass::Done);
        }

        let mut tx = self.backends.begin().await?;
        let Some(Archived { log: archived_log, through }) = tx.partition_try_lock(partition).await? else {
            return Ok(Pass::Done);
        };
        // Under the lock, which whoever begins an epoch waits for: what is read from here on keeps its sequences.
        let Usage { extent, bytes, .. } = log.usage().await?;
        let id = extent.epochs.log();
        ensure!(
            through == 0 || archived_log == Some(id),
            "the archive is of another stream, until the log is opened again"
        );

        let (reached, pass) = if through < extent.dropped_through {
            let is_done = tx.archive_note_trim(partition, id, through + 1..=extent.dropped_through).await?;
            (if is_done { extent.dropped_through } else { through }, Pass::More)
        } else if through > extent.dropped_through {
            // Another replica has committed these, and may have died since.
            (through, Pass::More)
        } else {
            self.insert_batch(&mut tx, log, &extent, policy.batch(bytes, Utc::now())).await?
        };
        tx.partition_put(partition, id, reached).await?;
        tx.commit().await?;
        if reached > extent.dropped_through {
            log.trim(extent.epochs.at(reached)).await?;
        }
        Ok(pass)
    }

    /// Returns how far the partition is then archived.
    async fn insert_batch(
        &self,
        tx: &mut Tx,
        log: &Log,
        extent: &Extent,
        mut batch: Batch,
    ) -> anyhow::Result<(u64, Pass)> {
        let (entries, start) = (read(log, extent, &mut batch).await?, extent.dropped_through);
        let last = start + entries.len() as u64;
        if entries.is_empty() {
            return Ok((start, Pass::Done));
        }
        self.archived.add(entries.len() as u64, &[]);
        tx.trim_record(extent.epochs.log(), start, last, &newest_by_session(&entries)).await?;
        self.scanner.scan_before_archiving(tx, log, extent, &entries, last).await?;
        let runs = tokio::task::spawn_blocking(move || pack(entries)).await??;
        tx.archive_insert(
            &runs,
            batch.has_expired(),
            self.backends.settings.log.keep_deleted.unwrap_or_default(),
        )
        .await?;

        // A hole that follows leaves JetStream with them.
        let reached = extent.skip_missing(last);
        if reached > last {
            tx.archive_note_loss(log.partition(), last + 1..=reached, ResetReason::LogRewound).await?;
        }
        Ok((reached, Pass::more_if(reached < extent.last)))
    }
}

/// The oldest entries that `batch` takes, with no sequence missing.
async fn read(log: &Log, extent: &Extent, batch: &mut Batch) -> anyhow::Result<Vec<Stored>> {
    let (mut entries, mut bytes, began) = (Vec::new(), 0, Instant::now());
    while bytes < BATCH_BYTES && began.elapsed() < READ_FOR {
        let after = extent.dropped_through + entries.len() as u64;
        let page = log.read(Scope::All, after, extent.last, PAGE).await?;
        if page.is_empty() {
            break;
        }
        for (stored, next) in page.into_iter().zip(after + 1..) {
            if stored.position.sequence != next || !batch.takes(stored.stored_at, stored.bytes) {
                return Ok(entries);
            }
            bytes += stored.bytes;
            entries.push(stored);
        }
    }
    Ok(entries)
}

fn pack(entries: Vec<Stored>) -> std::io::Result<Vec<NewRun>> {
    let mut by_session = BTreeMap::<_, Vec<_>>::new();
    for Stored { position, stored_at, content, .. } in entries {
        if let Some((session, event)) = content {
            by_session.entry(session).or_default().push((position.sequence, stored_at, event));
        }
    }
    let runs = by_session.into_iter().map(|(session, events)| NewRun::pack(session, events));
    Ok(runs.collect::<Result<Vec<_>, _>>()?.into_iter().flatten().collect())
}

/// For the gateways of release 0.1.0, which cannot read the archive and must say so.
fn newest_by_session(entries: &[Stored]) -> BTreeMap<SessionId, SessionTrim> {
    let mut sessions: BTreeMap<SessionId, SessionTrim> = BTreeMap::new();
    for stored in entries {
        let Some((session, event)) = &stored.content else { continue };
        let trim = sessions.entry(*session).or_default();
        trim.last_event = stored.position.sequence;
        if !event.is_about_a_link() {
            trim.last_without_links = stored.position.sequence;
        }
    }
    sessions
}
