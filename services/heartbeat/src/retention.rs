//! Drops what is past retention: the log's oldest events, and old rows.

use std::{collections::BTreeMap, convert::Infallible, time::Duration};

use holdfast_bus::Scope;
use holdfast_machines::retention::Policy;
use holdfast_protocol::{SessionId, api::MAX_TOKEN_TTL};
use holdfast_service::{
    Backends,
    reconcile::{Pass, every, until_it_works},
};
use holdfast_store::SessionTrim;

const PAGE: usize = 4096;
const PRUNE_EVERY: Duration = Duration::from_mins(1);
const KEEP_SAMPLES: Duration = Duration::from_hours(24);
const KEEP_OUTBOX_REJECTS: Duration = Duration::from_hours(30 * 24);
const KEEP_IDEMPOTENCY_KEYS: Duration = Duration::from_hours(24);

pub async fn keep(backends: &Backends) -> Infallible {
    let interval = backends.settings.log.trim_interval;
    let keep_records = backends.settings.heartbeat.keep_records;
    tokio::select! {
        never = apply_limits(backends) => never,
        never = every("trimming the log", interval, || trim(backends)) => never,
        never = every("pruning rows", PRUNE_EVERY.min(keep_records), || prune(backends)) => never,
    }
}

/// Once for each start, since the settings may have changed.
async fn apply_limits(backends: &Backends) -> Infallible {
    until_it_works("setting the log's limits", || backends.log.apply_options()).await;
    std::future::pending().await
}

/// Writes down whose events are about to go, and only then drops them. That record is what lets a
/// quiet session resume from a cursor that is older than the log.
async fn trim(backends: &Backends) -> anyhow::Result<Pass> {
    let Backends { settings, log, store, .. } = backends;
    let policy = Policy { max_age: settings.log.retention, max_bytes: settings.log.max_size };
    let (usage, now) = (log.usage().await?, store.now().await?);
    if policy.excess([(usage.oldest_stored_at, 0)], usage.bytes, now) == 0 {
        return Ok(Pass::Done);
    }

    let (extent, start) = (&usage.extent, usage.extent.dropped_through);
    let mut page = log.read(Scope::All, start, extent.last, PAGE).await?;
    // An entry that is missing was dropped by another replica or JetStream's own limit as we read, or was lost.
    // Once all before it is trimmed, the log starts after it, and it counts as dropped unseen.
    let unbroken =
        page.iter().zip(start + 1..).take_while(|(stored, next)| stored.position.sequence == *next);
    let excess =
        policy.excess(unbroken.map(|(stored, _)| (stored.stored_at, stored.bytes)), usage.bytes, now);
    let more = excess == page.len();
    page.truncate(excess);
    let Some(newest) = page.last() else { return Ok(Pass::Done) };
    if newest.content.is_none() && extent.last == start + 1 {
        // The marker is all there is, and trimming it would only leave another.
        return Ok(Pass::Done);
    }

    let mut sessions: BTreeMap<SessionId, SessionTrim> = BTreeMap::new();
    for stored in &page {
        let Some((session, event)) = &stored.content else { continue };
        let trim = sessions.entry(*session).or_default();
        trim.last_event = stored.position.sequence;
        if !event.is_about_a_link() {
            trim.last_without_links = stored.position.sequence;
        }
    }
    let mut tx = backends.begin().await?;
    tx.trim_record(extent.epochs.log(), start, newest.position.sequence, &sessions).await?;
    tx.commit().await?;
    log.trim(newest.position).await?;
    Ok(Pass::more_if(more))
}

async fn prune(Backends { settings, store, .. }: &Backends) -> anyhow::Result<Pass> {
    let keep = settings.heartbeat.keep_records;
    let more_tasks = match settings.tasks.keep {
        Some(age) => store.task_prune(age).await?,
        None => false,
    };
    let more = more_tasks
        | store.link_prune(keep).await?
        | store.session_prune(keep).await?
        | store.gateway_prune(keep).await?
        | store.outbox_rejects_prune(KEEP_OUTBOX_REJECTS).await?
        | store.replica_prune(KEEP_SAMPLES).await?
        | store.sample_prune(KEEP_SAMPLES).await?
        | store.revocation_prune(MAX_TOKEN_TTL).await?
        | store.idempotency_prune(KEEP_IDEMPOTENCY_KEYS).await?;
    Ok(Pass::more_if(more))
}
