//! A lobby's lease, and the sockets that outlive it.
//!
//! Closing a socket can empty a lobby, so losing the lease is not reason enough: Postgres may just be
//! away. A socket is closed once the row no longer needs it, which is after a successor has joined.
//! A planned shutdown is the same thing, with the lease given up.

use std::{collections::HashMap, sync::Arc};

use holdfast_protocol::SessionId;
use holdfast_service::renewal::while_locked;
use holdfast_telemetry::FailureLog;
use holdfast_wolf::Stream;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::{Manager, TICK, instances::Load, keeper::Keeper};

/// By name.
pub type Sockets = HashMap<String, (Stream, Load)>;

pub async fn keep(manager: Arc<Manager>, session: SessionId) -> anyhow::Result<()> {
    let (mut sockets, mut failures) = (Sockets::new(), FailureLog::new("a lobby's keeper"));
    loop {
        let mut outcome = Ok(());
        if !manager.backends.stopping.is_cancelled() {
            outcome = keep_while_leased(&manager, session, &mut sockets).await;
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

async fn keep_while_leased(
    manager: &Manager,
    session: SessionId,
    sockets: &mut Sockets,
) -> anyhow::Result<()> {
    let (store, period, asked_at) =
        (&manager.backends.store, manager.backends.settings.redis.lease, Instant::now());
    let Some(row) = store.lobby_lock(session, period).await? else { return Ok(()) };
    let (epoch, stored) = (row.epoch, Mutex::new(row.state.clone()));

    let mut outcome = None;
    if let Some(host) = manager.hosts.get(&row.host) {
        // The keeper may be deep in a slow call, and `active` must not wait for it to notice.
        let renew = || {
            let sight = host.latest();
            let is_borne_out = stored.lock().is_borne_out(sight.view.as_ref());
            store.lobby_renew_lock(session, epoch, period, is_borne_out.then(|| sight.began.elapsed()))
        };
        let keeper = Keeper { manager, host, row, read_at: Instant::now(), sockets, stored: &stored };
        let work = while_locked(asked_at, period, renew, Box::pin(keeper.run()));
        outcome = manager.backends.stopping.run_until_cancelled(work).await.flatten();
    }
    let _ = store.lobby_unlock(session, epoch).await?;
    outcome.unwrap_or(Ok(()))
}
