//! Asking something of a sandbox.

use holdfast_machines::sandbox::Request;
use holdfast_protocol::{SessionId, messages::SandboxNudge};
use holdfast_store::Asked;
use tracing::Instrument;

use crate::Backends;

impl Backends {
    /// Stores the request, and does not wait for its answer.
    pub async fn ask_sandbox(&self, session: SessionId, request: Request) -> holdfast_store::Result<Asked> {
        let mut tx = self.begin().await?;
        let asked = tx.request_insert(session, request).await?;
        tx.commit().await?;
        if matches!(asked, Asked::Queued(_)) {
            self.nudge_sandbox(session);
        }
        Ok(asked)
    }

    /// If the nudge is lost, a controller finds the work at its next tick.
    pub fn nudge_sandbox(&self, session: SessionId) {
        let bus = self.bus.clone();
        tokio::spawn(async move { bus.enqueue(&SandboxNudge { session }).await }.in_current_span());
    }
}
