//! A lobby's lease, and the sockets that outlive it.
//!
//! Closing a socket can empty a lobby, so losing the lease is not reason enough: Postgres may just be
//! away. A socket is closed once the row no longer needs it, which is after a successor has joined.
//! A planned shutdown is the same thing, with the lease given up.

use std::sync::Arc;

use holdfast_fencing::Lease;
use holdfast_protocol::SessionId;
use holdfast_store::LobbyKey;
use holdfast_telemetry::FailureLog;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::{
    Manager, TICK,
    driver::{Driver, Sockets},
};

pub async fn run(manager: Arc<Manager>, session: SessionId) -> anyhow::Result<()> {
    let (mut sockets, mut failures) = (Sockets::new(), FailureLog::new("a lobby's driver"));
    loop {
        let mut outcome = Ok(());
        if !manager.backends.stopping.is_cancelled() {
            outcome = drive_if_free(&manager, session, &mut sockets).await;
        }
        if !sockets.is_empty()
            && let Ok(row) = manager.backends.store.lobby_get(session).await
        {
            sockets.retain(|name, _| row.as_ref().is_some_and(|row| row.state.needs(name)));
        }
        if sockets.is_empty() {
            return outcome;
        }
        failures.note(outcome);
        sleep(TICK).await;
    }
}

async fn drive_if_free(manager: &Manager, session: SessionId, sockets: &mut Sockets) -> anyhow::Result<()> {
    let (store, period) = (&manager.backends.store, manager.backends.settings.redis.lease);
    let Some(lease) = Lease::take(store, LobbyKey(session), period).await? else { return Ok(()) };
    let outcome = manager.backends.stopping.run_until_cancelled(drive(manager, &lease, sockets)).await;
    lease.release().await?;
    outcome.unwrap_or(Ok(()))
}

async fn drive(manager: &Manager, lease: &Lease<LobbyKey>, sockets: &mut Sockets) -> anyhow::Result<()> {
    let row = manager.backends.store.lobby_get(lease.key().0).await?;
    // The driver writes under the row's epoch, which a rival may have raised since the take.
    let Some(row) = row.filter(|row| row.epoch == lease.epoch()) else { return Ok(()) };
    let Some(host) = manager.hosts.get(&row.host) else { return Ok(()) };
    let stored = Mutex::new(row.state.clone());
    // The driver may be deep in a slow call, and `active` must not wait for it to notice.
    let confirmed_ago = || {
        let listing = host.latest();
        stored.lock().is_confirmed_by(listing.view.as_ref()).then(|| listing.began.elapsed())
    };
    let driver = Driver { manager, host, row, read_at: Instant::now(), sockets, stored: &stored };
    lease.hold_with(confirmed_ago, Box::pin(driver.run())).await.unwrap_or(Ok(()))
}
