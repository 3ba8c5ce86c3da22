//! The gateway's side of a sandbox: it holds, asks and waits. Only a driver ever changes one.

pub mod tools;
pub mod view;

use std::{collections::HashMap, convert::Infallible, sync::Arc};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use holdfast_fencing::Hold;
use holdfast_machines::{
    holds,
    sandbox::{Request, Run},
};
use holdfast_protocol::{SessionId, sandbox::SandboxStatus};
use holdfast_service::{
    reconcile::{Pass, every},
    requests::{no_sandbox, sandbox_is_slow},
};
use holdfast_store::SandboxRow;
use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::Instrument;

use crate::{
    Gateway,
    failure::{Failure, Result},
};

/// The stored hold that stands in for those that Redis has not been told of.
const UNCONFIRMED: &str = "unconfirmed";
const HOLDS_PER_WRITE: usize = 5000;

/// The wakes and checks that this gateway is waiting for. Callers share one wait, and one request.
#[derive(Default)]
pub struct Waits(Mutex<HashMap<(SessionId, Request), SharedWait>>);

type SharedWait = Shared<BoxFuture<'static, Result<()>>>;

impl Gateway {
    pub async fn sandbox(&self, session: SessionId) -> Result<SandboxRow> {
        Ok(self.backends.store.sandbox_get(session).await?.ok_or_else(no_sandbox)?)
    }

    /// Takes a hold and then reads the state. A driver writes `pausing` and then reads the holds, so a
    /// sandbox that is running here stays so until the hold is dropped.
    pub async fn hold_sandbox(&self, session: SessionId, name: &str) -> Result<(Hold, SandboxRow)> {
        let hold = self.holds.take(session, name);
        if !self.holds.confirm().await {
            // Redis may be lost to this gateway alone. This keeps the sandbox awake for one grace.
            self.backends.store.hold_touch(session).await?;
        }
        Ok((hold, self.sandbox(session).await?))
    }

    /// When Redis is lost to this gateway alone, its holds there lapse with its lease, and the controllers
    /// take its sandboxes for idle. So for as long as that may be, it holds them in Postgres.
    pub async fn store_unconfirmed_holds(&self) -> Infallible {
        let store_all = || async {
            for sessions in self.holds.unconfirmed().chunks(HOLDS_PER_WRITE) {
                let lease = self.settings().redis.lease;
                self.backends.store.hold_put_where_awake(sessions, UNCONFIRMED, lease).await?;
            }
            Ok(Pass::Done)
        };
        every("storing holds", self.backends.fencing.renew_every() / 2, store_all).await
    }

    /// Waits until the sandbox runs, waking it if need be.
    pub async fn use_sandbox(self: &Arc<Self>, session: SessionId) -> Result<(Hold, Run)> {
        let deadline = Instant::now() + self.settings().sandboxes.wake_timeout;
        loop {
            let (hold, row) = self.hold_sandbox(session, holds::PROXY).await?;
            if let Some(run) = row.state.running() {
                return Ok((hold, run.clone()));
            }
            // A migration waits for holds to go, and we are waiting for it.
            drop(hold);
            tokio::time::timeout_at(deadline, self.share(session, Request::Wake))
                .await
                .map_err(|_| sandbox_is_slow())??;
        }
    }

    /// Counts as activity and wakes the sandbox, in the background. A failure shows in the session's log.
    pub fn stir_sandbox(self: &Arc<Self>, session: SessionId) {
        let gateway = self.clone();
        let stir = async move {
            let (_, row) = gateway.hold_sandbox(session, holds::MESSAGE).await?;
            gateway.wake_unless_running(&row).await
        };
        tokio::spawn(stir.in_current_span());
    }

    /// Does not wait for the wake, and leaves a stopped sandbox alone.
    pub async fn wake_unless_running(&self, row: &SandboxRow) -> Result<()> {
        if !matches!(row.state.status(), SandboxStatus::Running | SandboxStatus::Stopped) {
            self.backends.ask_sandbox(row.session, Request::Wake).await?;
        }
        Ok(())
    }

    /// Like [`Gateway::ask`], for a request that many callers may make at once.
    pub fn share(self: &Arc<Self>, session: SessionId, request: Request) -> SharedWait {
        let start = || {
            let gateway = self.clone();
            let wait = async move {
                let answer = gateway.ask(session, request).await;
                gateway.waits.0.lock().remove(&(session, request));
                answer
            };
            let task = tokio::spawn(wait.in_current_span());
            task.map(|ended| ended.unwrap_or_else(|error| Err(Failure::internal(error)))).boxed().shared()
        };
        self.waits.0.lock().entry((session, request)).or_insert_with(start).clone()
    }

    pub async fn ask(&self, session: SessionId, request: Request) -> Result<()> {
        Ok(self.backends.ask_sandbox_and_wait(session, request).await??)
    }
}
