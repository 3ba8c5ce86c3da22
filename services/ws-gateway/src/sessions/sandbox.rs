//! The gateway's side of a sandbox: it holds, asks and waits. Only a driver ever changes one.

use std::{
    collections::{HashMap, HashSet},
    convert::Infallible,
    sync::Arc,
    time::Duration,
};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use holdfast_fencing::Hold;
use holdfast_machines::{
    holds,
    sandbox::{Origin, Request, Run},
};
use holdfast_protocol::{ErrorCode, Refusal, SessionId, Timestamp, sandbox::SandboxStatus};
use holdfast_service::{
    reconcile::{Pass, every},
    requests::{no_sandbox, sandbox_is_slow},
};
use holdfast_shares::{Owner, current, on_behalf_of};
use holdfast_store::{SandboxRow, Subscription};
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use tokio::time::Instant;
use tracing::Instrument;

use crate::{
    Gateway,
    failure::{Failure, Result},
};

/// The stored hold that stands in for those that Redis has not been told of.
const UNCONFIRMED: &str = "unconfirmed";
const HOLDS_PER_WRITE: usize = 5000;
const RETRY_WAKE_AFTER: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Waits {
    /// The wakes and checks that this gateway is waiting for. Callers share one wait, and one request.
    shared: Mutex<HashMap<(SessionId, Request), SharedWait>>,
    /// The sessions whose wake in the background has failed, and is being tried again.
    retrying: Mutex<HashSet<SessionId>>,
}

type SharedWait = Shared<BoxFuture<'static, Result<()>>>;

/// For its own calls. It is apart from its user, who can then still stop it.
pub fn sandbox_owner(row: &SandboxRow) -> Owner {
    holdfast_shares::owner(row.tenant.as_str(), &row.session.to_string())
}

impl Gateway {
    pub async fn sandbox(&self, session: SessionId) -> Result<SandboxRow> {
        Ok(self.backends.store.sandbox_get(session).await?.ok_or_else(no_sandbox)?)
    }

    /// For a call that a sandbox makes itself.
    pub async fn admit_sandbox(&self, session: SessionId, token: &str) -> Result<SandboxRow> {
        let row = self.backends.store.sandbox_get(session).await?;
        // Digests are compared, so that the time taken says nothing about the token.
        let row =
            row.filter(|row| Sha256::digest(&row.token) == Sha256::digest(token) && !row.state.has_ended());
        let row = row.ok_or_else(|| {
            Failure::new(ErrorCode::Unauthorized, "this is not the token of this session's sandbox")
        })?;
        self.admit_owner(sandbox_owner(&row))?;
        Ok(row)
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
    pub async fn use_sandbox(
        self: &Arc<Self>,
        session: SessionId,
        hold: &str,
        origin: &Origin,
    ) -> Result<(Hold, SandboxRow, Run)> {
        let deadline = Instant::now() + self.settings().sandboxes.wake_timeout;
        loop {
            let (hold, row) = self.hold_sandbox(session, hold).await?;
            if let Some(run) = row.state.running().cloned() {
                return Ok((hold, row, run));
            }
            // A migration waits for holds to go, and we are waiting for it.
            drop(hold);
            tokio::time::timeout_at(deadline, self.ask_sandbox_shared(session, Request::Wake, origin))
                .await
                .map_err(|_| sandbox_is_slow())??;
        }
    }

    /// Returns once the run that began at `since` is over. Subscribe to `changes` before reading that it runs.
    pub async fn until_run_ends(&self, changes: &Subscription, session: SessionId, since: Timestamp) {
        loop {
            changes.changed_or_after(self.settings().sandboxes.probe_interval).await;
            if self.sandbox(session).await.is_ok_and(|row| !row.state.may_be_in_run(since)) {
                return;
            }
        }
    }

    /// Counts as activity and wakes the sandbox, in the background. A wake that fails shows in the session's log.
    pub fn wake_in_background(self: &Arc<Self>, session: SessionId, origin: Origin) {
        let gateway = self.clone();
        let wake = async move {
            let Err(Failure(refusal)) = gateway.touch_and_wake(session, &origin).await else { return };
            gateway.metrics.wake_failures.add(1, &[]);
            // Messages keep coming during an outage, and one retry for the session serves them all.
            if !gateway.waits.retrying.lock().insert(session) {
                return;
            }
            tracing::warn!(%session, "cannot ask for a wake yet: {refusal}");
            let outcome = gateway.retry_wake(session, &origin, refusal).await;
            gateway.waits.retrying.lock().remove(&session);
            if let Err(refusal) = outcome {
                tracing::error!(%session, "gave up asking for a wake: {refusal}");
            }
        };
        tokio::spawn(on_behalf_of(current(), wake).in_current_span());
    }

    async fn touch_and_wake(&self, session: SessionId, origin: &Origin) -> Result<()> {
        let (_, row) = self.hold_sandbox(session, holds::MESSAGE).await?;
        self.wake_unless_running(&row, origin.clone()).await
    }

    /// The message was acknowledged, so its sender will not ask again.
    async fn retry_wake(
        &self,
        session: SessionId,
        origin: &Origin,
        mut last: Refusal,
    ) -> std::result::Result<(), Refusal> {
        let deadline = Instant::now() + self.settings().sandboxes.wake_timeout;
        while last.code.is_retryable() && Instant::now() < deadline {
            tokio::time::sleep(RETRY_WAKE_AFTER).await;
            match self.touch_and_wake(session, origin).await {
                Ok(()) => return Ok(()),
                Err(Failure(refusal)) => last = refusal,
            }
        }
        Err(last)
    }

    /// Does not wait for the wake, and leaves a stopped sandbox alone.
    pub async fn wake_unless_running(&self, row: &SandboxRow, origin: Origin) -> Result<()> {
        if !matches!(row.state.status(), SandboxStatus::Running | SandboxStatus::Stopped) {
            self.backends.ask_sandbox(row.session, Request::Wake, origin).await?;
        }
        Ok(())
    }

    /// Like [`Gateway::ask_sandbox`], for a request that many callers may make at once.
    pub fn ask_sandbox_shared(
        self: &Arc<Self>,
        session: SessionId,
        request: Request,
        origin: &Origin,
    ) -> SharedWait {
        let start = || {
            let (gateway, origin) = (self.clone(), origin.clone());
            let wait = async move {
                let answer = gateway.ask_sandbox(session, request, origin).await;
                gateway.waits.shared.lock().remove(&(session, request));
                answer
            };
            let task = tokio::spawn(on_behalf_of(current(), wait).in_current_span());
            task.map(|ended| ended.unwrap_or_else(|error| Err(Failure::internal(error)))).boxed().shared()
        };
        self.waits.shared.lock().entry((session, request)).or_insert_with(start).clone()
    }

    pub async fn ask_sandbox(&self, session: SessionId, request: Request, origin: Origin) -> Result<()> {
        Ok(self.backends.ask_sandbox_and_wait(session, request, origin).await??)
    }
}
