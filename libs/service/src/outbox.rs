//! Moves committed events from Postgres to the log: each once, and each session's in order.
//!
//! Every service runs this, so events flow while any one of them is up. A row that the log can never take is
//! set aside, with a notice in its place, and holds up nobody.

use std::{
    collections::{HashMap, HashSet},
    convert::Infallible,
    time::Duration,
};

use futures_util::future::join_all;
use holdfast_bus::{Error, Log, Logs, Wanted};
use holdfast_machines::{backlog::has_room_for_changes, resume::Reader};
use holdfast_protocol::{EventId, Position, SessionId};
use holdfast_store::{OutboxBatch, OutboxRow, Reject, Store};
use holdfast_telemetry::trace;
use tracing::Instrument;

use crate::reconcile::{self, Pass};

const BATCH: u32 = 256;
/// For the events of a process that died between its commit and its relay.
const POLL: Duration = Duration::from_millis(500);
const LOG_TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) async fn relay(store: &Store, logs: &Logs) -> Infallible {
    reconcile::every_or_when("the outbox", POLL, store.outbox_filled(), || relay_batch(store, logs)).await
}

/// How far one session's rows got.
#[derive(Default)]
struct Progress {
    relayed: Vec<i64>,
    rejected: Option<Reject>,
}

async fn relay_batch(store: &Store, logs: &Logs) -> anyhow::Result<Pass> {
    // The rows of a partition that is away or full hold up no others.
    let end_of = |log: &Log| {
        let usage = log
            .recent_usage()
            .filter(|it| log.check().is_ok() && has_room_for_changes(it.bytes, it.max_bytes))?;
        Some((log.partition(), usage.extent.end()))
    };
    let ends = Vec::from_iter(logs.known().iter().filter_map(end_of));
    if ends.is_empty() {
        return Ok(logs.first().check().map(|()| Pass::Done)?);
    }
    let partitions = Vec::from_iter(ends.iter().map(|(partition, _)| *partition));
    let Some(mut batch) = store.outbox_take(BATCH, &partitions).await? else { return Ok(Pass::Done) };

    let mut rejects = std::mem::take(&mut batch.unreadable);
    let mut by_session: HashMap<SessionId, Vec<&OutboxRow>> = HashMap::new();
    for row in &batch.rows {
        by_session.entry(row.session).or_default().push(row);
    }
    let relay = async |(session, rows): (SessionId, Vec<&OutboxRow>)| {
        let mut progress = Progress::default();
        let outcome = relay_session(logs.of(session), &batch, session, &rows, &mut progress).await;
        (progress, outcome)
    };
    let (mut relayed, mut outcome) = (Vec::new(), Ok(()));
    for (progress, of_session) in join_all(by_session.into_iter().map(relay)).await {
        relayed.extend(progress.relayed);
        rejects.extend(progress.rejected);
        outcome = outcome.and(of_session);
    }
    for reject in &rejects {
        batch.reject(reject).await?;
    }

    // While rows are left, one that an earlier relay appended before it died may be among them.
    let more = batch.is_full || !rejects.is_empty();
    batch.finish(&relayed, if more || outcome.is_err() { &[] } else { &ends }).await?;
    for Reject { id, session, cause, .. } in rejects {
        tracing::error!(%session, id, "a state change cannot reach the log, and is kept in outbox_rejects: {cause}");
    }
    outcome?;
    Ok(Pass::more_if(more))
}

async fn relay_session(
    log: &Log,
    batch: &OutboxBatch,
    session: SessionId,
    rows: &[&OutboxRow],
    progress: &mut Progress,
) -> Result<(), Error> {
    // A relay may have died between appending and deleting. JetStream catches the repeat if it comes
    // soon; after a long outage we have to look.
    let mut appended = HashSet::new();
    if rows.iter().any(|row| row.event.at + log.dedupe_window() / 2 < batch.now()) {
        let search = collect_changes(
            log,
            session,
            batch.clear_through.get(usize::from(log.partition())).copied(),
            &mut appended,
        );
        match tokio::time::timeout(LOG_TIMEOUT, search).await {
            Ok(searched) => searched?,
            Err(_) => tracing::warn!(%session, "gave up the search for a state change, which may now repeat"),
        }
    }
    for OutboxRow { id, event, traceparent, .. } in rows {
        if !appended.contains(&event.id) {
            let span = tracing::info_span!(parent: None, "outbox relay", kind = event.kind);
            let span = trace::child_of(traceparent.as_deref(), span);
            match log.append(session, event, LOG_TIMEOUT).instrument(span).await {
                Ok(_) => {}
                Err(error @ Error::TooLarge) => {
                    let (kind, cause) = (Some(event.kind.clone()), error.to_string());
                    progress.rejected = Some(Reject { id: *id, session, kind, cause });
                    break;
                }
                Err(error) => return Err(error),
            }
        }
        progress.relayed.push(*id);
    }
    Ok(())
}

async fn collect_changes(
    log: &Log,
    session: SessionId,
    since: Option<Position>,
    ids: &mut HashSet<EventId>,
) -> Result<(), Error> {
    let (extent, wanted) = (log.extent().await?, Wanted::all_of(Reader { session, with_links: true }, 1024));
    let mut after = since.unwrap_or(extent.oldest());
    loop {
        after = match log.replay(wanted, after, extent.end()).await? {
            Ok(page) if page.events.is_empty() => return Ok(()),
            Ok(page) => {
                ids.extend(
                    page.events
                        .into_iter()
                        .filter(|(_, event)| event.from.is_none())
                        .map(|(_, event)| event.id),
                );
                page.reached
            }
            Err(gap) => gap.continue_from,
        };
    }
}
