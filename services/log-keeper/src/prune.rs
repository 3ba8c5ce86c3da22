//! Deletes the rows that are past their retention, a batch of each table at a time.

use std::time::Duration;

use holdfast_protocol::api::MAX_TOKEN_TTL;
use holdfast_service::{Backends, reconcile::Pass};

const KEEP_SAMPLES: Duration = Duration::from_hours(24);
const KEEP_OUTBOX_REJECTS: Duration = Duration::from_hours(30 * 24);
const KEEP_IDEMPOTENCY_KEYS: Duration = Duration::from_hours(24);

pub async fn old_rows(Backends { settings, store, .. }: &Backends) -> anyhow::Result<Pass> {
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
        | store.erasure_prune(MAX_TOKEN_TTL).await?
        | store.link_place_prune().await?
        | store.delivery_prune(settings.webhooks.keep).await?
        | store.idempotency_prune(KEEP_IDEMPOTENCY_KEYS).await?;
    Ok(Pass::more_if(more))
}
