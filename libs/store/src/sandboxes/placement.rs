//! Which container engine a sandbox is on.

use holdfast_protocol::SessionId;
use sqlx::query_scalar;

use crate::{Result, Tx};

/// An arbitrary number, which names the lock among Postgres's advisory ones.
const PLACEMENT_LOCK: i64 = 0x6866_706c_6163;

impl Tx {
    /// Gives the sandbox the engine with the fewest awake sandboxes for its weight, unless it has one, and
    /// returns its engine. Each weight must be positive.
    pub async fn sandbox_place(&mut self, session: SessionId, engines: &[(&str, u16)]) -> Result<String> {
        // Or all of a burst would see the same counts, and choose the same engine.
        self.advisory_lock(PLACEMENT_LOCK).await?;
        let (names, weights): (Vec<&str>, Vec<f64>) =
            engines.iter().map(|&(name, weight)| (name, f64::from(weight))).unzip();
        let update = query_scalar!(
            r#"UPDATE sandboxes SET engine = coalesce(engine, (
                   SELECT e.name FROM unnest($2::text[], $3::float8[]) AS e (name, weight), LATERAL (
                       SELECT count(*) FILTER (WHERE status NOT IN ('paused', 'stopped')) AS awake,
                           count(*) AS total
                       FROM sandboxes WHERE engine = e.name) AS c
                   ORDER BY c.awake / e.weight, c.total / e.weight, e.weight DESC, e.name LIMIT 1))
               WHERE session_id = $1 RETURNING engine AS "engine!""#,
            session as _,
            names as _,
            &weights,
        );
        Ok(update.fetch_one(&mut *self.inner).await?)
    }
}
