//! Drops the log's oldest events, by age and by size.

use std::collections::BTreeMap;

use holdfast_bus::{Scope, Stored};
use holdfast_machines::retention::Policy;
use holdfast_protocol::SessionId;
use holdfast_service::{Backends, reconcile::Pass};
use holdfast_store::SessionTrim;
use holdfast_telemetry as telemetry;
use opentelemetry::metrics::Gauge;

const PAGE: usize = 4096;

pub struct Trimmer {
    backends: Backends,
    log_bytes: Gauge<u64>,
}

impl Trimmer {
    pub fn new(backends: &Backends) -> Self {
        let meter = telemetry::meter();
        let log_bytes = meter.u64_gauge("holdfast.log_bytes").with_description("The size of the log").build();
        Self { backends: backends.clone(), log_bytes }
    }

    /// Writes down whose events are about to go, and only then drops them. That record is what lets a
    /// quiet session resume from a cursor that is older than the log.
    pub async fn trim_page(&self) -> anyhow::Result<Pass> {
        let Backends { settings, log, store, .. } = &self.backends;
        let policy = Policy { max_age: settings.log.retention, max_bytes: settings.log.max_size };
        let (usage, now) = (log.usage().await?, store.now().await?);
        self.log_bytes.record(usage.bytes, &[]);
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

        let mut tx = self.backends.begin().await?;
        tx.trim_record(extent.epochs.log(), start, newest.position.sequence, &newest_by_session(&page))
            .await?;
        tx.commit().await?;
        log.trim(newest.position).await?;
        Ok(Pass::more_if(more))
    }
}

fn newest_by_session(page: &[Stored]) -> BTreeMap<SessionId, SessionTrim> {
    let mut sessions: BTreeMap<SessionId, SessionTrim> = BTreeMap::new();
    for stored in page {
        let Some((session, event)) = &stored.content else { continue };
        let trim = sessions.entry(*session).or_default();
        trim.last_event = stored.position.sequence;
        if !event.is_about_a_link() {
            trim.last_without_links = stored.position.sequence;
        }
    }
    sessions
}
