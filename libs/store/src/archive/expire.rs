//! Dropping sessions' oldest runs. One row stays in their place, so that readers are told.

use std::time::Duration;

use holdfast_protocol::{SessionId, Timestamp};
use sqlx::{query, query_scalar};

use crate::{PRUNE_BATCH, Result, Tx};

#[derive(Clone, Copy, Debug)]
pub struct Expiry {
    pub retention: Option<Duration>,
    pub session_max_bytes: u64,
    pub keep_deleted: Duration,
    /// Sessions that were deleted before this have no runs left.
    pub erased_before: Timestamp,
    /// How long after its end a session's row is pruned. Its runs go first, or that statement could take too long.
    pub keep_ended: Duration,
}

impl Tx {
    /// Drops a batch of each kind. True if it found any.
    pub async fn archive_expire(&mut self, expiry: Expiry) -> Result<bool> {
        let select = query!(
            r#"WITH oldest AS NOT MATERIALIZED (
                   SELECT s.session_id, s.bytes - r.before AS bytes_left, r.last_sequence
                   FROM archive_sizes s, LATERAL (
                       SELECT last_sequence, sum(bytes) OVER (ORDER BY last_sequence) - bytes AS before
                       FROM archive_runs WHERE session_id = s.session_id AND data IS NOT NULL
                       ORDER BY last_sequence LIMIT $6) r
                   WHERE s.bytes > 0)
               SELECT session_id AS "session!: SessionId", max(last_sequence) AS "last!" FROM (
                   (SELECT session_id, last_sequence FROM archive_runs
                    WHERE data IS NOT NULL AND stored_at <= now() - make_interval(secs => $1) ORDER BY stored_at LIMIT $6)
                   UNION ALL
                   (SELECT session_id, last_sequence FROM oldest
                    WHERE session_id = ANY(ARRAY(SELECT session_id FROM archive_sizes WHERE bytes > $2 LIMIT $6)) AND bytes_left > $2
                    LIMIT $6)
                   UNION ALL
                   (SELECT session_id, last_sequence FROM oldest WHERE session_id = ANY(ARRAY(
                        SELECT id FROM sessions JOIN archive_sizes ON session_id = id
                        WHERE bytes > 0 AND (ended_at < now() - make_interval(secs => $5)
                            OR status = 'deleted' AND ended_at BETWEEN $4 AND now() - make_interval(secs => $3))
                        LIMIT $6))
                    LIMIT $6)) due
               GROUP BY session_id"#,
            expiry.retention.map(|it| it.as_secs_f64()),
            i64::try_from(expiry.session_max_bytes).unwrap_or(i64::MAX),
            expiry.keep_deleted.as_secs_f64(),
            expiry.erased_before,
            expiry.keep_ended.as_secs_f64(),
            PRUNE_BATCH,
        );
        let due = select.map(|row| (row.session, row.last)).fetch_all(&mut *self.inner).await?;
        let any = !due.is_empty();
        self.archive_drop_through(due).await?;
        Ok(any)
    }

    /// Drops a batch of what is past its tenant's own retention. True if it found any.
    pub async fn archive_expire_for_tenants(&mut self) -> Result<bool> {
        let select = query!(
            r#"SELECT id AS "session!: SessionId", max(last_sequence) AS "last!" FROM (
                   SELECT s.id, last_sequence FROM tenants t JOIN sessions s ON s.tenant = t.name, LATERAL (
                       SELECT last_sequence FROM archive_runs
                       WHERE session_id = s.id AND data IS NOT NULL AND stored_at <= now() - t.retention ORDER BY last_sequence LIMIT $1) runs
                   WHERE t.retention IS NOT NULL AND now() - t.retention >= (
                       SELECT stored_at FROM archive_runs WHERE session_id = s.id AND data IS NOT NULL ORDER BY last_sequence LIMIT 1)
                   LIMIT $1) due
               GROUP BY id"#,
            PRUNE_BATCH,
        );
        let due = select.map(|row| (row.session, row.last)).fetch_all(&mut *self.inner).await?;
        let any = !due.is_empty();
        self.archive_drop_through(due).await.map(|()| any)
    }

    /// Each session's runs up to that sequence.
    pub(super) async fn archive_drop_through(&mut self, due: Vec<(SessionId, i64)>) -> Result<()> {
        let (sessions, sequences): (Vec<_>, Vec<_>) = due.into_iter().unzip();
        if sessions.is_empty() {
            return Ok(());
        }
        let lock = query_scalar!(
            "SELECT 1 FROM archive_sizes WHERE session_id = ANY($1) ORDER BY session_id FOR UPDATE",
            &sessions as _
        );
        lock.fetch_all(&mut *self.inner).await?;
        let replace = query!(
            "WITH dropped AS (
                 DELETE FROM archive_runs r USING unnest($1::uuid[], $2::bigint[]) AS due(id, through)
                 WHERE r.session_id = due.id AND r.last_sequence <= due.through
                 RETURNING session_id, first_sequence, last_sequence, last_without_links, bytes),
             sums AS (
                 SELECT session_id, min(first_sequence) AS first, max(last_sequence) AS last,
                     max(last_without_links) AS last_without_links, sum(bytes) AS bytes
                 FROM dropped GROUP BY session_id),
             sizes AS (UPDATE archive_sizes a SET bytes = a.bytes - sums.bytes FROM sums WHERE a.session_id = sums.session_id)
             INSERT INTO archive_runs (session_id, first_sequence, last_sequence, last_without_links)
             SELECT session_id, first, last, last_without_links FROM sums",
            &sessions as _,
            &sequences,
        );
        replace.execute(&mut *self.inner).await?;
        Ok(())
    }
}
