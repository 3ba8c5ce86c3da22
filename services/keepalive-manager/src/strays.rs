//! What Holdfast started at a Wolf and no row accounts for, since its keeper died or it came too late.
//!
//! Wolf is always listed before the rows are read. A stream is stored before it is opened, so one that
//! is in the list and in no row has been given up.

use std::time::Duration;

use anyhow::Context;
use holdfast_machines::lobby::{ListedSession, Phase, View};
use holdfast_service::renewal::while_locked;
use holdfast_store::{LobbyRow, WolfDuty};
use tokio::time::{Instant, sleep};

use crate::{Manager, host::Host};

const TURN_POLL: Duration = Duration::from_millis(25);
/// Wolf answers a stop before it has acted on it.
const STOP_ROUNDS: u32 = 5;

/// Runs `work` while no other replica starts a nameless stream on this host.
pub async fn in_turn<T>(
    manager: &Manager,
    host: &Host,
    work: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<T> {
    let (store, period) = (&manager.backends.store, manager.backends.settings.redis.lease);
    loop {
        let asked_at = Instant::now();
        if let Some(lock) = store.wolf_lock(&host.name, WolfDuty::Start, period).await? {
            let outcome = while_locked(asked_at, period, || store.wolf_renew_lock(lock, period), work).await;
            let _ = store.wolf_renew_lock(lock, Duration::ZERO).await?;
            return outcome.context("its turn to start a stream ran out")?;
        }
        sleep(TURN_POLL).await;
    }
}

async fn survey(manager: &Manager, host: &Host) -> anyhow::Result<(View, Vec<LobbyRow>)> {
    let view = host.look().await.view.clone()?;
    Ok((view, manager.backends.store.lobby_list_on(&[&host.name]).await?))
}

fn is_unclaimed(session: &ListedSession, rows: &[LobbyRow]) -> bool {
    let mut streams = rows.iter().flat_map(|row| row.state.streams());
    !streams.any(|it| it.wolf_session == Some(session.id) || session.client.as_ref() == Some(&it.name))
}

/// Only with the turn. Returns how many it stopped, and what Wolf then lists.
pub async fn stop_nameless(manager: &Manager, host: &Host, app: u32) -> anyhow::Result<(u32, View)> {
    let (video, mut stopped, mut round) = (manager.settings().quality.video(), 0, 0);
    loop {
        let (view, rows) = survey(manager, host).await?;
        let strays = Vec::from_iter(view.sessions.iter().filter(|it| {
            it.is_nameless_keepalive(app, video) && view.lobby_of(it.id).is_none() && is_unclaimed(it, &rows)
        }));
        round += 1;
        if strays.is_empty() || round > STOP_ROUNDS {
            return Ok((stopped, view));
        }
        for stray in strays {
            host.wolf.stop_session(stray.id).await?;
            stopped += u32::from(round == 1);
        }
    }
}

/// Returns how many it stopped.
pub async fn sweep(manager: &Manager, host: &Host) -> anyhow::Result<u32> {
    let ((view, rows), mut stopped) = (survey(manager, host).await?, 0);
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
            let pin = manager.vault.open(session, &row.recipe).ok().and_then(|recipe| recipe.pin);
            stopped += u32::from(host.wolf.stop_lobby(&lobby.id, pin.as_ref()).await.is_ok());
        }
    }

    // If keepers are queuing for the turn, the next of them clears these away.
    if any_nameless && let Ok(_queue) = host.turn.try_lock() {
        let app = host.wolf.app(&manager.settings().app).await?;
        stopped += in_turn(manager, host, Box::pin(stop_nameless(manager, host, app))).await?.0;
    }
    Ok(stopped)
}
