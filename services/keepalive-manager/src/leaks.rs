//! Leaks: what Holdfast started at a Wolf and no row accounts for, since its driver died or it came too late.
//!
//! Wolf is always listed before the rows are read. A stream is stored before it is opened, so one that
//! is in the list and in no row has been given up.

use anyhow::Context;
use holdfast_fencing::Lease;
use holdfast_machines::lobby::{ListedSession, Phase, View};
use holdfast_store::{LobbyRow, Topic, WolfDuty, WolfKey};

use crate::{Manager, TICK, host::Host};

/// Wolf answers a stop before it has acted on it.
const STOP_ROUNDS: u32 = 5;

/// Runs `work` while no other replica starts a nameless stream on this host.
pub async fn with_start_lease<T>(
    manager: &Manager,
    host: &Host,
    work: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<T> {
    let (store, period) = (&manager.backends.store, manager.backends.settings.redis.lease);
    let key = WolfKey { host: host.name.clone(), duty: WolfDuty::Start };
    let released = store.subscribe(Topic::WolfStartReleased(&host.name));
    loop {
        if let Some(lease) = Lease::take(store, key.clone(), period).await? {
            let outcome = lease.hold(work).await;
            lease.release().await?;
            return outcome.context("its lease on starting a stream ran out")?;
        }
        released.changed_or_after(TICK).await;
    }
}

async fn list_then_read_rows(manager: &Manager, host: &Host) -> anyhow::Result<(View, Vec<LobbyRow>)> {
    let view = host.list().await.view.clone()?;
    Ok((view, manager.backends.store.lobby_list_on(&[&host.name]).await?))
}

fn is_unclaimed(session: &ListedSession, rows: &[LobbyRow]) -> bool {
    let mut streams = rows.iter().flat_map(|row| row.state.streams());
    !streams.any(|it| it.wolf_session == Some(session.id) || session.client.as_ref() == Some(&it.name))
}

/// Only under the start lease. Returns how many it stopped, and what Wolf then lists.
pub async fn stop_nameless(manager: &Manager, host: &Host, app: u32) -> anyhow::Result<(u32, View)> {
    let (video, mut stopped, mut round) = (manager.settings().quality.video(), 0, 0);
    loop {
        let (view, rows) = list_then_read_rows(manager, host).await?;
        let leaks = Vec::from_iter(view.sessions.iter().filter(|it| {
            it.is_nameless_keepalive(app, video) && view.lobby_of(it.id).is_none() && is_unclaimed(it, &rows)
        }));
        round += 1;
        if leaks.is_empty() || round > STOP_ROUNDS {
            return Ok((stopped, view));
        }
        for leak in leaks {
            host.wolf.stop_session(leak.id).await?;
            stopped += u32::from(round == 1);
        }
    }
}

/// Returns how many it stopped.
pub async fn sweep(manager: &Manager, host: &Host) -> anyhow::Result<u32> {
    let ((view, rows), mut stopped) = (list_then_read_rows(manager, host).await?, 0);
    let mut any_nameless = false;
    for session in view.sessions.iter().filter(|session| is_unclaimed(session, &rows)) {
        if session.client.as_ref().is_some_and(|client| client.starts_with(&manager.prefix)) {
            host.wolf.stop_session(session.id).await?;
            let _ = host.wolf.unpair(session.id).await;
            stopped += 1;
        } else {
            any_nameless |= session.video == manager.settings().quality.video();
        }
    }

    for lobby in &view.lobbies {
        let Some(session) = lobby.made_for().filter(|id| rows.iter().all(|row| row.session != *id)) else {
            continue;
        };
        // With no row at all, it is another deployment's.
        let row = manager.backends.store.lobby_get(session).await?;
        if let Some(row) = row.filter(|row| row.state.phase == Phase::Stopped && row.host == host.name) {
            let pin = manager.cipher.open(session, &row.recipe).ok().and_then(|recipe| recipe.pin);
            stopped += u32::from(host.wolf.stop_lobby(&lobby.id, pin.as_ref()).await.is_ok());
        }
    }

    // If drivers are queuing for the start lease, the next of them clears these away.
    if any_nameless && let Ok(_queue) = host.start_queue.try_lock() {
        let app = host.wolf.app(&manager.settings().app).await?;
        stopped += with_start_lease(manager, host, Box::pin(stop_nameless(manager, host, app))).await?.0;
    }
    Ok(stopped)
}
