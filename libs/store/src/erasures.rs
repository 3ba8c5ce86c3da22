//! The steps of an erasure. Each is safe to repeat, and does a batch at most.

use std::time::Duration;

use holdfast_protocol::{
    ErasureId, Name, SessionId, Timestamp,
    tenant::{Erasure, ErasureStatus},
};
use sqlx::{query, query_as, query_scalar};

use crate::{PRUNE_BATCH, Result, Store, Tx};

/// Few, since a task's or a session's rows can be large.
const LARGE_ROWS_BATCH: i64 = 50;

/// Whose tokens from before that moment are void.
pub struct ErasedRow {
    pub tenant: Name,
    pub user: Option<Name>,
    pub created_at: Timestamp,
}

pub struct RunningErasure {
    pub id: ErasureId,
    pub quiet_at: Option<Timestamp>,
}

impl Store {
    pub async fn erasure_get(&self, tenant: &Name, id: ErasureId) -> Result<Option<Erasure>> {
        let select = query!(
            r#"SELECT user_name AS "user: Name", created_at, done_at,
                   (SELECT count(*) FROM erasure_sessions WHERE erasure_id = $2) AS "sessions_left!"
               FROM erasures WHERE tenant = $1 AND id = $2"#,
            tenant.as_str(),
            id as _
        );
        let select = select.map(|row| Erasure {
            id,
            tenant: tenant.clone(),
            user: row.user,
            status: if row.done_at.is_some() { ErasureStatus::Done } else { ErasureStatus::Running },
            sessions_left: row.sessions_left.cast_unsigned(),
            created_at: row.created_at,
            done_at: row.done_at,
        });
        Ok(select.fetch_optional(&self.pool).await?)
    }

    pub async fn erasure_list_begun(&self, within: Duration) -> Result<Vec<ErasedRow>> {
        let select = query_as!(
            ErasedRow,
            r#"SELECT tenant AS "tenant: Name", user_name AS "user: Name", created_at FROM erasures
               WHERE created_at > now() - make_interval(secs => $1)"#,
            within.as_secs_f64(),
        );
        Ok(select.fetch_all(&self.pool).await?)
    }

    /// Those that have waited longest for a step, which they are now taken to have had.
    pub async fn erasure_take_running(&self, limit: u32) -> Result<Vec<RunningErasure>> {
        let update = query_as!(
            RunningErasure,
            r#"UPDATE erasures SET tried_at = now() WHERE id IN (
                   SELECT id FROM erasures WHERE done_at IS NULL ORDER BY tried_at LIMIT $1 FOR UPDATE SKIP LOCKED)
               RETURNING id AS "id: ErasureId", quiet_at"#,
            i64::from(limit),
        );
        Ok(update.fetch_all(&self.pool).await?)
    }

    /// Some of its sessions that are still to be deleted.
    pub async fn erasure_list_undeleted(&self, id: ErasureId) -> Result<Vec<SessionId>> {
        let select = query_scalar!(
            r#"SELECT id AS "id!: SessionId" FROM erasure_sessions WHERE erasure_id = $1 AND status <> 'deleted' LIMIT $2"#,
            id as _,
            LARGE_ROWS_BATCH,
        );
        Ok(select.fetch_all(&self.pool).await?)
    }

    /// Sets `quiet_at` if the other services have finished with all of its sessions, and unsets it otherwise. A sandbox
    /// that is stopped and not due has nothing left at its provider. True if it is quiet.
    pub async fn erasure_note_quiet(&self, id: ErasureId) -> Result<bool> {
        let update = query_scalar!(
            r#"UPDATE erasures e SET quiet_at = CASE WHEN NOT EXISTS (
                   SELECT FROM erasure_sessions s WHERE erasure_id = $1 AND (status <> 'deleted'
                       OR EXISTS (SELECT FROM sandboxes WHERE session_id = s.id AND (status <> 'stopped' OR due_at IS NOT NULL))
                       OR EXISTS (SELECT FROM sandbox_requests WHERE session_id = s.id AND answer IS NULL)
                       OR EXISTS (SELECT FROM tasks WHERE session_id = s.id AND due_at IS NOT NULL)
                       OR EXISTS (SELECT FROM apps WHERE session_id = s.id AND (status <> 'disconnected' OR due_at IS NOT NULL))
                       OR EXISTS (SELECT FROM lobbies WHERE session_id = s.id AND NOT stopped)
                       OR EXISTS (SELECT FROM links WHERE session_id = s.id AND status = 'open')
                       OR EXISTS (SELECT FROM outbox WHERE tenant = e.tenant AND session_id = s.id)))
                   THEN coalesce(quiet_at, now()) END
               WHERE id = $1 RETURNING quiet_at IS NOT NULL AS "is_quiet!""#,
            id as _
        );
        Ok(update.fetch_one(&self.pool).await?)
    }

    /// Those of the log's partitions that its sessions are in.
    pub async fn erasure_list_partitions(&self, id: ErasureId) -> Result<Vec<i32>> {
        let select = query_scalar!(
            r#"SELECT DISTINCT partition_of(id) AS "partition!" FROM erasure_sessions WHERE erasure_id = $1"#,
            id as _
        );
        Ok(select.fetch_all(&self.pool).await?)
    }

    /// Removes some of its deleted sessions' rows, the large ones first. False once there were none.
    pub async fn erasure_delete_rows(&self, id: ErasureId) -> Result<bool> {
        let deletes = [
            query!(
                "DELETE FROM archive_runs WHERE ctid = ANY (ARRAY(
                     SELECT r.ctid FROM erasure_sessions s JOIN archive_runs r ON r.session_id = s.id WHERE erasure_id = $1 LIMIT $2))",
                id as _,
                PRUNE_BATCH
            ),
            query!(
                "DELETE FROM webhook_deliveries WHERE ctid = ANY (ARRAY(
                     SELECT d.ctid FROM erasure_sessions s JOIN webhook_deliveries d ON d.session_id = s.id WHERE erasure_id = $1 LIMIT $2))",
                id as _,
                PRUNE_BATCH
            ),
            query!(
                "DELETE FROM tasks WHERE id IN (
                     SELECT t.id FROM erasure_sessions s JOIN tasks t ON t.session_id = s.id
                     WHERE erasure_id = $1 AND s.status = 'deleted' LIMIT $2)",
                id as _,
                LARGE_ROWS_BATCH
            ),
            query!(
                "WITH chosen AS (SELECT id FROM erasure_sessions WHERE erasure_id = $1 AND status = 'deleted' LIMIT $2),
                      rejects AS (DELETE FROM outbox_rejects WHERE session_id IN (TABLE chosen))
                 DELETE FROM sessions WHERE id IN (TABLE chosen)",
                id as _,
                LARGE_ROWS_BATCH
            ),
        ];
        for delete in deletes {
            if delete.execute(&self.pool).await?.rows_affected() > 0 {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Puts its id in the place of users' names in some of the usage, which is kept for billing. False once there were none.
    pub async fn erasure_rename_usage(&self, id: ErasureId) -> Result<bool> {
        let update = query_scalar!(
            r#"WITH e AS (SELECT * FROM erasures WHERE id = $1 AND done_at IS NULL),
               spans AS (UPDATE usage_spans SET user_name = $2 WHERE ctid = ANY (ARRAY(
                   SELECT u.ctid FROM e JOIN usage_spans u USING (tenant) WHERE u.user_name = coalesce(e.user_name, u.user_name)
                       AND u.user_name <> $2 AND NOT EXISTS (SELECT FROM sessions WHERE id = u.session_id) LIMIT $3)) RETURNING 1),
               counts AS (UPDATE usage_counts SET user_name = $2 WHERE ctid = ANY (ARRAY(
                   SELECT u.ctid FROM e JOIN usage_counts u USING (tenant) WHERE u.user_name = coalesce(e.user_name, u.user_name)
                       AND u.user_name <> $2 AND NOT EXISTS (SELECT FROM sessions WHERE id = u.session_id) LIMIT $3)) RETURNING 1)
               SELECT EXISTS (TABLE spans) OR EXISTS (TABLE counts) AS "any!""#,
            id as _,
            id.to_string(),
            10 * PRUNE_BATCH,
        );
        Ok(update.fetch_one(&self.pool).await?)
    }

    /// Ends it, unless it still has a session. A tenant's own things go in the same transaction.
    pub async fn erasure_finish(&self, id: ErasureId) -> Result<bool> {
        let finish = query_scalar!(
            r#"WITH done AS (
                   UPDATE erasures SET done_at = now()
                   WHERE id = $1 AND done_at IS NULL AND NOT EXISTS (SELECT FROM erasure_sessions WHERE erasure_id = $1) RETURNING *),
               whole AS (SELECT tenant FROM done WHERE user_name IS NULL),
               secrets AS (DELETE FROM tenant_secrets WHERE tenant IN (TABLE whole)),
               keys AS (DELETE FROM service_keys WHERE tenant IN (TABLE whole)),
               hooks AS (DELETE FROM webhooks WHERE tenant IN (TABLE whole)),
               itself AS (UPDATE tenants SET status = 'erased', policy = '{}', retention = NULL, is_full = false, full_users = '{}',
                              changed_at = now() WHERE name IN (TABLE whole))
               SELECT EXISTS (TABLE done) AS "is_done!""#,
            id as _
        );
        Ok(finish.fetch_one(&self.pool).await?)
    }

    /// True if more may be left.
    pub async fn erasure_prune(&self, older_than: Duration) -> Result<bool> {
        let delete = query!(
            "DELETE FROM erasures WHERE id IN (
                 SELECT id FROM erasures WHERE created_at < now() - make_interval(secs => $1) AND done_at IS NOT NULL LIMIT $2)",
            older_than.as_secs_f64(),
            PRUNE_BATCH,
        );
        self.prune(delete).await
    }
}

impl Tx {
    /// One that is running for the same subject is joined, and then covers all up to now.
    pub async fn erasure_begin(&mut self, tenant: &Name, user: Option<&Name>) -> Result<ErasureId> {
        let upsert = query_scalar!(
            r#"INSERT INTO erasures (id, tenant, user_name, created_at) VALUES ($1, $2, $3, now())
               ON CONFLICT (tenant, coalesce(user_name, '')) WHERE done_at IS NULL DO UPDATE SET created_at = now()
               RETURNING id AS "id: ErasureId""#,
            ErasureId::generate() as _,
            tenant.as_str(),
            user as _,
        );
        Ok(upsert.fetch_one(&mut *self.inner).await?)
    }
}
