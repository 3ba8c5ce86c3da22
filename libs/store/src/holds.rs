//! Stored holds. Those that die with their holder are in `holdfast-fencing`.

use std::time::Duration;

use holdfast_protocol::{SessionId, Timestamp};
use sqlx::query;

use crate::{Result, Store, Tx};

/// No hold can be given this name.
const ACTIVITY: &str = "";

impl Tx {
    /// Takes or prolongs a hold. Read the sandbox's state after the commit, in case it was falling asleep.
    pub async fn hold_put(&mut self, session: SessionId, name: &str, until: Timestamp) -> Result<()> {
        // The latest end is all that matters of those that are over, and this one's is no earlier.
        let upsert = query!(
            "WITH over AS (DELETE FROM holds WHERE (session_id, name) IN (
                 SELECT session_id, name FROM holds WHERE session_id = $1 AND name <> $2 AND until <= now()
                 FOR UPDATE SKIP LOCKED))
             INSERT INTO holds (session_id, name, until) SELECT session_id, $2, $3
             FROM sandboxes WHERE session_id = $1
             ON CONFLICT (session_id, name) DO UPDATE SET until = excluded.until",
            session as _,
            name,
            until,
        );
        upsert.execute(&mut *self.inner).await?;
        Ok(())
    }

    /// Starts the idle grace again: a hold that ends as it begins.
    pub async fn hold_touch(&mut self, session: SessionId) -> Result<()> {
        self.hold_put(session, ACTIVITY, self.now).await
    }

    /// Releasing one that is not held is not activity, so an agent may say "idle" as often as it likes.
    pub async fn hold_release(&mut self, session: SessionId, name: &str) -> Result<()> {
        let update = query!(
            "UPDATE holds SET until = now() WHERE session_id = $1 AND name = $2 AND until > now()",
            session as _,
            name,
        );
        update.execute(&mut *self.inner).await?;
        Ok(())
    }
}

/// The same, each in a transaction of its own.
impl Store {
    pub async fn hold_put(&self, session: SessionId, name: &str, ttl: Duration) -> Result<()> {
        let mut tx = self.begin(None).await?;
        tx.hold_put(session, name, tx.now + ttl).await?;
        tx.commit().await
    }

    pub async fn hold_touch(&self, session: SessionId) -> Result<()> {
        self.hold_put(session, ACTIVITY, Duration::ZERO).await
    }

    /// Puts the hold on those of `sessions` whose sandbox is awake.
    pub async fn hold_put_where_awake(
        &self,
        sessions: &[SessionId],
        name: &str,
        ttl: Duration,
    ) -> Result<()> {
        // In order, so that two callers cannot deadlock.
        let upsert = query!(
            "INSERT INTO holds (session_id, name, until)
             SELECT session_id, $2, now() + make_interval(secs => $3) FROM sandboxes
             WHERE session_id = ANY($1) AND status NOT IN ('paused', 'stopped') ORDER BY session_id
             ON CONFLICT (session_id, name) DO UPDATE SET until = excluded.until",
            sessions as _,
            name,
            ttl.as_secs_f64(),
        );
        upsert.execute(&self.pool).await?;
        Ok(())
    }

    pub async fn hold_release(&self, session: SessionId, name: &str) -> Result<()> {
        let mut tx = self.begin(None).await?;
        tx.hold_release(session, name).await?;
        tx.commit().await
    }

    /// Makes `names` the only holds that are called `family`, or that and a colon and more.
    pub async fn hold_set_family(
        &self,
        session: SessionId,
        family: &str,
        names: &[String],
        ttl: Duration,
    ) -> Result<()> {
        let mut tx = self.begin(None).await?;
        for name in names {
            tx.hold_put(session, name, tx.now + ttl).await?;
        }
        let others = query!(
            "UPDATE holds SET until = now()
             WHERE session_id = $1 AND split_part(name, ':', 1) = $2 AND name <> ALL($3) AND until > now()",
            session as _,
            family,
            names,
        );
        others.execute(&mut *tx.inner).await?;
        tx.commit().await
    }
}
