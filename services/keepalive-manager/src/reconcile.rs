//! The full reconciliation: on a timer, when a moonlight-web fails its probe, and on request.
//!
//! Each driver compares its lobby with every listing of Wolf, so a pass has only to list, and to sweep.

use std::{collections::HashMap, convert::Infallible, time::Duration};

use futures_util::future::join_all;
use holdfast_protocol::{
    lobby::{
        KeepaliveStatus, ReconcileAction, ReconcileReport, ReconcileTrigger, Reconciled, Reconciliation,
    },
    messages::ReconcileKeepalives,
    wolf::Fault,
};
use holdfast_store::{LobbyRow, Topic};
use holdfast_telemetry::FailureLog;
use tokio::time::{Instant, timeout};

use crate::{Manager, TICK, leaks};

/// A keepalive that takes longer is reported as not active, and goes on trying.
const WAIT_LIMIT: Duration = Duration::from_secs(20);
const MAX_REPORTED: usize = 1000;

pub async fn run(manager: &Manager) -> Infallible {
    let (mut failures, mut trigger) = (FailureLog::new("reconciling"), ReconcileTrigger::Timer);
    loop {
        failures.note(pass(manager, trigger).await);
        trigger =
            match timeout(manager.settings().reconcile_interval, manager.moonlight_failed.notified()).await {
                Ok(()) => ReconcileTrigger::MoonlightProbe,
                Err(_) => ReconcileTrigger::Timer,
            };
    }
}

async fn pass(manager: &Manager, trigger: ReconcileTrigger) -> anyhow::Result<()> {
    let sweeps = manager.hosts.values().map(|host| timeout(WAIT_LIMIT, leaks::sweep(manager, host)));
    let mut strays_stopped = 0;
    for swept in join_all(sweeps).await.into_iter().flatten() {
        match swept {
            Ok(stopped) => strays_stopped += stopped,
            // A host's failure shows in its lobbies' statuses, and must not hide the pass over the others.
            Err(error) if error.is::<Fault>() => {}
            Err(error) => return Err(error),
        }
    }
    let store = &manager.backends.store;
    Ok(store.reconciliation_put(&Reconciliation { at: store.now().await?, trigger, strays_stopped }).await?)
}

/// The request is stored in each row, so it reaches the drivers on every replica.
pub async fn on_request(
    manager: &Manager,
    ReconcileKeepalives {}: ReconcileKeepalives,
) -> anyhow::Result<ReconcileReport> {
    let deadline = Instant::now() + WAIT_LIMIT;
    let mut tx = manager.backends.begin().await?;
    let asked = tx.lobby_ask_all(&manager.host_names()).await?;
    tx.commit().await?;
    pass(manager, ReconcileTrigger::Request).await?;

    let before: HashMap<_, _> =
        asked.into_iter().filter(|row| row.state.wants_keepalive).map(|row| (row.session, row)).collect();
    let sessions = Vec::from_iter(before.keys().copied());
    let answered = manager.backends.store.subscribe(Topic::LobbyAnswered);
    loop {
        let rows = manager.backends.store.lobby_get_many(&sessions).await?;
        let pairs = Vec::from_iter(
            rows.iter().filter(|row| !row.ending).filter_map(|row| Some((before.get(&row.session)?, row))),
        );
        if pairs.iter().all(|(before, now)| now.answered >= before.asked) || Instant::now() >= deadline {
            return Ok(report(pairs));
        }
        answered.changed_or_after(TICK).await;
    }
}

fn report(pairs: Vec<(&LobbyRow, &LobbyRow)>) -> ReconcileReport {
    let compare = |(before, now): (&LobbyRow, &LobbyRow)| {
        let (before, now) = (before.describe(), now.describe());
        let success = now.keepalive_status == KeepaliveStatus::Active;
        let is_same = success && before.keepalive_start_time == now.keepalive_start_time;
        let action = if is_same { ReconcileAction::AlreadyActive } else { ReconcileAction::Restarted };
        Reconciled { session_id: now.session_id, action, success, error: now.error }
    };
    let mut sessions = Vec::from_iter(pairs.into_iter().map(compare));
    sessions.sort_by_key(|it| (it.success, it.session_id));
    let failed_count = sessions.iter().filter(|it| !it.success).count() as u64;
    let reconciled_count = sessions.len() as u64 - failed_count;
    sessions.truncate(MAX_REPORTED);
    ReconcileReport { reconciled_count, failed_count, sessions }
}
