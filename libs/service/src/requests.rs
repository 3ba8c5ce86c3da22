//! Asking something of a sandbox, and nudging the services that act on stored work.

use std::time::Duration;

use holdfast_machines::sandbox::{Origin, Request};
use holdfast_protocol::{
    ErrorCode, Refusal, SessionId,
    messages::{Job, SandboxNudge},
};
use holdfast_store::{Asked, RequestId, Result, Topic};
use tracing::Instrument;

use crate::Backends;

/// The most that a lost notification adds to a wake.
const ANSWER_BACKSTOP: Duration = Duration::from_millis(250);

impl Backends {
    /// Stores the request, and does not wait for its answer.
    pub async fn ask_sandbox(
        &self,
        session: SessionId,
        request: Request,
        origin: impl Into<Origin>,
    ) -> Result<Asked> {
        let origin = origin.into();
        let mut tx = self.begin().await?;
        let asked = tx.request_insert(session, request, origin).await?;
        tx.commit().await?;
        if matches!(asked, Asked::Queued(_)) {
            self.nudge(SandboxNudge { session });
        }
        Ok(asked)
    }

    /// Stores a request and waits for its answer. If the wait ends first, the request still stands.
    pub async fn ask_sandbox_and_wait(
        &self,
        session: SessionId,
        request: Request,
        origin: Origin,
    ) -> Result<std::result::Result<(), Refusal>> {
        match self.ask_sandbox(session, request, origin).await? {
            Asked::Queued(id) => {
                let answer =
                    tokio::time::timeout(self.settings.sandboxes.wake_timeout, self.answer_to(id)).await;
                answer.unwrap_or_else(|_| Ok(Err(sandbox_is_slow())))
            }
            Asked::NoSandbox => Ok(Err(no_sandbox())),
            Asked::TooManyWaiting => Ok(Err(Refusal::new(
                ErrorCode::RateLimited,
                "too many requests are waiting for this sandbox",
            ))),
        }
    }

    /// Needs nothing but Postgres, and outlasts a restart of that.
    async fn answer_to(&self, id: RequestId) -> Result<std::result::Result<(), Refusal>> {
        let answered = self.store.subscribe(Topic::RequestAnswered(id));
        loop {
            match self.store.request_get_answer(id).await {
                Ok(Some(answer)) => return Ok(answer),
                Err(error) if !error.is_retryable() => return Err(error),
                Ok(None) | Err(_) => answered.changed_or_after(ANSWER_BACKSTOP).await,
            }
        }
    }

    /// Call it after the commit. If the nudge is lost, the service finds the work at its next tick.
    pub fn nudge(&self, job: impl Job) {
        let bus = self.bus.clone();
        tokio::spawn(async move { bus.enqueue(&job).await }.in_current_span());
    }
}

pub fn no_sandbox() -> Refusal {
    Refusal::new(ErrorCode::NotFound, "this session has no sandbox")
}

pub fn sandbox_is_slow() -> Refusal {
    Refusal::new(ErrorCode::Unavailable, "the sandbox has not answered yet; is snapshot-controller running?")
}
