//! Erases a tenant or a user.
//!
//! Each pass takes the next step from what is stored: delete the sessions, wait until the other services have finished
//! with them, move their last events out of JetStream, and remove their rows. Replicas may take the same step at once.

use holdfast_machines::session::Input;
use holdfast_service::{Backends, reconcile::Pass};
use holdfast_store::RunningErasure;

use crate::archive::Archiver;

const ERASURES_IN_A_PASS: u32 = 16;

pub async fn take_steps(backends: &Backends, archiver: &Archiver) -> anyhow::Result<Pass> {
    let mut passes = Vec::new();
    for erasure in backends.store.erasure_take_running(ERASURES_IN_A_PASS).await? {
        passes.push(take_step(backends, archiver, erasure).await);
    }
    // Only now, so that one that fails holds up no other.
    Ok(Pass::more_if(passes.into_iter().collect::<Result<Vec<_>, _>>()?.contains(&Pass::More)))
}

async fn take_step(
    backends: &Backends,
    archiver: &Archiver,
    RunningErasure { id, quiet_at }: RunningErasure,
) -> anyhow::Result<Pass> {
    let store = &backends.store;
    let undeleted = store.erasure_list_undeleted(id).await?;
    for &session in &undeleted {
        let mut tx = backends.begin().await?;
        for row in tx.session_lock(&[session]).await? {
            // The row is locked, so this write has no rival.
            let _ =
                tx.session_advance(&row, Input::Delete, backends.settings.heartbeat.session_grace).await?;
        }
        tx.commit().await?;
    }
    let is_quiet = store.erasure_note_quiet(id).await?;
    let Some(quiet_at) = quiet_at.filter(|_| is_quiet && undeleted.is_empty()) else {
        return Ok(Pass::more_if(is_quiet || !undeleted.is_empty()));
    };

    // Taking single entries out of a stream would look like a loss to every other reader, so all before them go too.
    for partition in store.erasure_list_partitions(id).await? {
        let known = backends.logs.known().iter().find(|log| i32::from(log.partition()) == partition);
        let Some(log) = known else { return Ok(Pass::Done) };
        let usage = log.usage().await?;
        if usage.bytes > 0 && usage.oldest_stored_at <= quiet_at {
            return archiver.move_batch_now(log).await;
        }
    }
    if store.erasure_delete_rows(id).await? || store.erasure_rename_usage(id).await? {
        return Ok(Pass::More);
    }
    if store.erasure_finish(id).await? {
        tracing::info!(erasure = %id, "an erasure is done");
    }
    Ok(Pass::Done)
}
