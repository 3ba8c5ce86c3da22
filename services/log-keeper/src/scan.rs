//! Reads each of a partition's events once, to count it and to queue its webhooks.
//!
//! Both commit with the scan's cursor, under the partition's lock. The archiver puts its batches through here too, so
//! nothing leaves JetStream unscanned.

use std::{collections::HashMap, sync::Arc, time::Duration};

use holdfast_bus::{Log, Scope, Stored};
use holdfast_machines::resume::{self, Extent, Verdict};
use holdfast_protocol::{
    Cursor, Event, Kinds, Position, SessionId,
    frame::{EventFrame, ResetReason, ServerFrame},
    to_json,
    webhook::Payload,
};
use holdfast_service::{Backends, reconcile::Pass};
use holdfast_store::{EventCount, NewDelivery, Scanned, Subscriber, Tx};
use parking_lot::Mutex;
use tokio::{sync::Notify, time::Instant};

const PAGE: usize = 4096;
/// While no webhook or limit waits for the scan, it reads a page this often. Under load that leaves most events to the
/// archiver, which has to read them anyway.
const LEISURELY_EVERY: Duration = Duration::from_secs(2);

pub struct Scanner {
    backends: Backends,
    /// Notified when deliveries are queued.
    pub queued: Arc<Notify>,
    /// By partition: how far this replica last saw it scanned, and when it last read a page. They only spare work.
    latest: Mutex<HashMap<u8, (Position, Instant)>>,
}

impl Scanner {
    pub fn new(backends: &Backends) -> Self {
        Self { backends: backends.clone(), queued: Arc::default(), latest: Mutex::default() }
    }

    pub async fn scan_page(&self, log: &Log) -> anyhow::Result<Pass> {
        let (partition, end) = (log.partition(), log.extent().await?.end());
        let latest = self.latest.lock().get(&partition).copied();
        if latest.is_some_and(|(reached, _)| reached == end) {
            return Ok(Pass::Done);
        }
        let mut tx = self.backends.begin().await?;
        if tx.partition_try_lock(partition).await?.is_none() {
            return Ok(Pass::Done);
        }
        // Under the lock, as for the archiver: what is read from here on keeps its sequences.
        let extent = log.extent().await?;
        let (scanned, is_awaited) = cursor(&mut tx, partition, &extent).await?;
        if !is_awaited && latest.is_some_and(|(_, at)| at.elapsed() < LEISURELY_EVERY) {
            return Ok(tx.commit().await.map(|()| Pass::Done)?);
        }
        let entries = log.read(Scope::All, scanned.through.sequence, extent.last, PAGE).await?;
        let reached = entries.last().map_or(extent.end(), |last| last.position);
        self.scan(&mut tx, partition, scanned, &entries, reached).await?;
        tx.commit().await?;
        self.queued.notify_one();
        self.latest.lock().insert(partition, (reached, Instant::now()));
        Ok(Pass::more_if(is_awaited && entries.len() > 1 && reached != extent.end()))
    }

    /// For the archiver, which holds the lock. `entries` are all that the partition has up to `through`.
    pub async fn scan_before_archiving(
        &self,
        tx: &mut Tx,
        log: &Log,
        extent: &Extent,
        entries: &[Stored],
        through: u64,
    ) -> anyhow::Result<()> {
        let (scanned, _) = cursor(tx, log.partition(), extent).await?;
        if scanned.through.sequence < through {
            let known = entries.partition_point(|entry| entry.position.sequence <= scanned.through.sequence);
            self.scan(tx, log.partition(), scanned, &entries[known..], extent.epochs.at(through)).await?;
        }
        let sizes = Vec::from_iter(events(entries).map(|(_, session, event)| (session, size(event))));
        Ok(tx.usage_note_archived(log.partition(), through, &sizes).await?)
    }

    async fn scan(
        &self,
        tx: &mut Tx,
        partition: u8,
        scanned: Scanned,
        entries: &[Stored],
        through: Position,
    ) -> anyhow::Result<()> {
        let count = |(position, session, event): (Position, SessionId, &Event)| EventCount {
            session,
            sequence: position.sequence,
            at: event.at,
            bytes: size(event),
            is_about_a_link: event.is_about_a_link(),
            was_counted: Some(event.at) <= scanned.counted_until,
        };
        let counts = Vec::from_iter(events(entries).map(count));
        if !counts.is_empty() {
            tx.usage_count_events(&counts).await?;
            let subscribers =
                tx.webhook_list_subscribers(&Vec::from_iter(counts.iter().map(|it| it.session))).await?;
            let deliveries = deliveries(entries, &subscribers);
            if !deliveries.is_empty() {
                tx.delivery_insert(&deliveries, self.backends.settings.webhooks.max_backlog).await?;
            }
        }
        let newest = counts.iter().map(|it| it.at).max().max(scanned.newest);
        Ok(tx.partition_put_scanned(partition, Scanned { through, newest, ..scanned }).await?)
    }
}

/// Where the scan goes on, after whatever has happened to the stream.
async fn cursor(tx: &mut Tx, partition: u8, extent: &Extent) -> anyhow::Result<(Scanned, bool)> {
    let (mut scanned, is_awaited) = tx.partition_get_scanned(partition).await?;
    if let Verdict::Gap(gap) = resume::judge(scanned.through, extent) {
        scanned.through = gap.continue_from;
        if gap.reason == ResetReason::LogReplaced {
            scanned.counted_until = scanned.newest;
        }
    }
    Ok((scanned, is_awaited))
}

fn events(entries: &[Stored]) -> impl Iterator<Item = (Position, SessionId, &Event)> {
    entries
        .iter()
        .filter_map(|entry| entry.content.as_ref().map(|(session, event)| (entry.position, *session, event)))
}

fn size(event: &Event) -> usize {
    to_json(event).len()
}

fn deliveries(entries: &[Stored], subscribers: &[Subscriber]) -> Vec<NewDelivery> {
    let mut by_session = HashMap::<_, Vec<_>>::new();
    for subscriber in subscribers {
        let kinds = subscriber.kinds.join(",").parse::<Kinds>();
        by_session.entry(subscriber.session).or_default().extend(kinds.map(|kinds| (subscriber, kinds)));
    }
    let delivery = |(position, session, event): (Position, SessionId, &Event)| {
        let wanting = by_session
            .get(&session)?
            .iter()
            .filter(|(it, kinds)| kinds.has(&event.kind) && it.created_at <= event.at);
        let wanting = Vec::from_iter(wanting.map(|(subscriber, _)| subscriber));
        let Subscriber { tenant, user, .. } = wanting.first()?;
        let frame = ServerFrame::Event(EventFrame::new(Cursor::new(session, position), event.clone()));
        Some(NewDelivery {
            session,
            kind: event.kind.clone(),
            // Not the cursor, which a restore changes. An id alone may be used again after the dedupe window.
            key: format!("{session} {} {} {}", event.kind, event.id, event.at.timestamp_micros()),
            body: to_json(&Payload { frame, session, tenant, user }),
            webhooks: wanting.iter().map(|subscriber| subscriber.webhook).collect(),
        })
    };
    events(entries).filter_map(delivery).collect()
}
