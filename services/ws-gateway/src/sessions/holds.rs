//! What a caller, or the sandbox itself, does to keep a sandbox awake.

use std::time::Duration;

use holdfast_machines::sandbox::Origin;
use holdfast_protocol::{
    ErrorCode, EventId, Name,
    sandbox::{ChangeCause, Sandbox},
};
use holdfast_store::SandboxRow;

use crate::{
    Gateway,
    failure::{Failure, Result, invalid},
};

const DEFAULT_HOLD: Duration = Duration::from_mins(10);
const LONGEST_HOLD: Duration = Duration::from_hours(24);
const MAX_HOLDS: usize = 64;

impl Gateway {
    /// Starts a running sandbox's idle time again.
    pub async fn note_activity(&self, row: &SandboxRow) -> Result<Sandbox> {
        if row.state.running().is_none() {
            let why = format!("the sandbox is {}, not running", row.state.status());
            return Err(Failure::new(ErrorCode::NotFound, why));
        }
        self.backends.store.hold_touch(row.session).await?;
        Ok(self.describe_sandbox(self.sandbox(row.session).await?).await)
    }

    pub async fn put_hold(
        &self,
        row: &SandboxRow,
        name: &EventId,
        ttl: Option<Duration>,
        by: Option<Name>,
    ) -> Result<()> {
        let ttl = ttl.unwrap_or(DEFAULT_HOLD);
        if ttl > LONGEST_HOLD {
            return Err(invalid("a hold's `ttl` is at most 24h"));
        }
        let others = row.holds.iter().filter(|(other, until)| *until > row.now && other != name.as_str());
        if others.count() >= MAX_HOLDS {
            return Err(invalid(format!("a sandbox can have at most {MAX_HOLDS} holds")));
        }
        self.backends.store.hold_put(row.session, name.as_str(), ttl).await?;
        self.wake_unless_running(&self.sandbox(row.session).await?, Origin { cause: ChangeCause::Hold, by })
            .await
    }

    pub async fn release_hold(&self, row: &SandboxRow, name: &EventId) -> Result<()> {
        Ok(self.backends.store.hold_release(row.session, name.as_str()).await?)
    }
}
