//! Moves committed events from Postgres to the log: each once, and each session's in order.
//!
//! Every service runs this, so events flow while any one of them is up.

use std::{
    collections::{HashMap, HashSet},
    convert::Infallible,
    time::Duration,
};

use futures_util::future::try_join_all;
use holdfast_bus::{Log, Scope, trace};
use holdfast_protocol::{EventId, Position, SessionId};
use holdfast_store::{OutboxBatch, OutboxRow};
use tracing::Instrument;

use crate::{
    Backends,
    reconcile::{self, Pass},
};

const BATCH: u32 = 256;
/// For the events of a process that died between its commit and its relay.
const POLL: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(3);

pub(crate) async fn relay(backends: &Backends) -> Infallible {
    reconcile::every_or_when("the outbox", POLL, backends.store.outbox_filled(), || relay_batch(backends))
        .await
}

async fn relay_batch(Backends { store, bus, log, .. }: &Backends) -> anyhow::Result<Pass> {
    bus.check()?;
    let Some(batch) = store.outbox_take(BATCH).await? else { return Ok(Pass::Done) };

    let mut by_session: HashMap<SessionId, Vec<&OutboxRow>> = HashMap::new();
    for row in &batch.rows {
        by_session.entry(row.session).or_default().push(row);
    }
    try_join_all(by_session.iter().map(|(&session, rows)| relay_session(log, &batch, session, rows))).await?;

    // After a full batch, a row that an earlier relay appended before it died may still be waiting.
    let more = batch.rows.len() == BATCH as usize;
    let clear_through = if more { None } else { Some(log.extent().await?.end()) };
    batch.finish(clear_through).await?;
    Ok(Pass::more_if(more))
}

async fn relay_session(
    log: &Log,
    batch: &OutboxBatch,
    session: SessionId,
    rows: &[&OutboxRow],
) -> anyhow::Result<()> {
    // A relay may have died between appending and deleting. JetStream catches the repeat if it comes
    // soon; after a long outage we have to look.
    let mut appended = HashSet::new();
    if rows.iter().any(|row| row.event.at + log.dedupe_window() / 2 < batch.now()) {
        let search = collect_changes(log, session, batch.clear_through, &mut appended);
        match tokio::time::timeout(PATIENCE, search).await {
            Ok(searched) => searched?,
            Err(_) => tracing::warn!(%session, "gave up the search for a state change, which may now repeat"),
        }
    }
    for row in rows.iter().filter(|row| !appended.contains(&row.event.id)) {
        let span = tracing::info_span!(parent: None, "outbox relay", kind = row.event.kind);
        let span = trace::child_of(row.traceparent.as_deref(), span);
        log.append(session, &row.event, PATIENCE).instrument(span).await?;
    }
    Ok(())
}

async fn collect_changes(
    log: &Log,
    session: SessionId,
    since: Position,
    ids: &mut HashSet<EventId>,
) -> anyhow::Result<()> {
    let extent = log.extent().await?;
    let mut after = if since.epoch == extent.epoch { since } else { extent.start() };
    loop {
        let page = log.read(Scope::Session(session), after, extent.last, 1024).await?;
        let Some(last) = page.last() else { return Ok(()) };
        after = last.position;
        let events = page.into_iter().filter_map(|stored| Some(stored.content?.1));
        ids.extend(events.filter(|event| event.from.is_none()).map(|event| event.id));
    }
}
