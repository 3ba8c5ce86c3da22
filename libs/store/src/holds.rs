//! Stored holds. Those that die with their holder are in `holdfast-fencing`.

use std::time::Duration;

use holdfast_protocol::SessionId;

use crate::{Result, Store};

/// No hold can be given this name.
const ACTIVITY: &str = "";

impl Store {
    /// Takes or prolongs a hold. Read the sandbox's state afterwards, in case it was falling asleep.
    pub async fn hold_put(&self, session: SessionId, name: &str, ttl: Duration) -> Result<()> {
        // The latest end is all that matters of those that are over, and this one's is no earlier.
        let query = sqlx::query(
            "WITH over AS (DELETE FROM holds WHERE (session_id, name) IN (
                 SELECT session_id, name FROM holds WHERE session_id = $1 AND name <> $2 AND until <= now()
                 FOR UPDATE SKIP LOCKED))
             INSERT INTO holds (session_id, name, until)
             SELECT session_id, $2, now() + make_interval(secs => $3) FROM sandboxes WHERE session_id = $1
             ON CONFLICT (session_id, name) DO UPDATE SET until = excluded.until",
        );
        query.bind(session).bind(name).bind(ttl.as_secs_f64()).execute(&self.pool).await?;
        Ok(())
    }

    /// Starts the idle grace again: a hold that ends as it begins.
    pub async fn hold_touch(&self, session: SessionId) -> Result<()> {
        self.hold_put(session, ACTIVITY, Duration::ZERO).await
    }

    /// Releasing one that is not held is not activity, so an agent may say "idle" as often as it likes.
    pub async fn hold_release(&self, session: SessionId, name: &str) -> Result<()> {
        let query = sqlx::query(
            "UPDATE holds SET until = now() WHERE session_id = $1 AND name = $2 AND until > now()",
        );
        query.bind(session).bind(name).execute(&self.pool).await?;
        Ok(())
    }
}
