//! Counts, samples and replicas: what the console and the gauges show.

use std::{collections::BTreeMap, time::Duration};

use holdfast_protocol::overview::{Counts, Overview, Replica};

use crate::{Result, Store, Tx};

impl Tx {
    /// For the next sample.
    pub async fn sample_note_wake(&mut self, took: Duration) -> Result<()> {
        sqlx::query("INSERT INTO wakes VALUES ($1)")
            .bind(took.as_secs_f64() * 1000.0)
            .execute(&mut *self.inner)
            .await?;
        Ok(())
    }
}

impl Store {
    async fn count_by_status(&self, statement: &'static str) -> Result<BTreeMap<String, i64>> {
        Ok(sqlx::query_as(statement).fetch_all(&self.pool).await?.into_iter().collect())
    }

    pub async fn counts(&self) -> Result<Counts> {
        let totals =
            "SELECT (SELECT count(*) FROM links WHERE status = 'open'), (SELECT count(*) FROM outbox)";
        let (links, outbox) = sqlx::query_as(totals).fetch_one(&self.pool).await?;
        let tasks = "SELECT status, count(*) FROM tasks
            WHERE due_at IS NOT NULL AND status IN ('queued', 'running') GROUP BY status";
        // The last SELECT sees the tally as it was before this statement folded it.
        let sandboxes = "
            WITH taken AS (DELETE FROM sandbox_tally
                           WHERE ctid = ANY (ARRAY(SELECT ctid FROM sandbox_tally FOR UPDATE SKIP LOCKED)) RETURNING *),
                 folded AS (INSERT INTO sandbox_tally SELECT status, sum(change) FROM taken GROUP BY status)
            SELECT status, sum(change)::bigint FROM sandbox_tally GROUP BY status HAVING sum(change) <> 0";
        Ok(Counts {
            links,
            outbox,
            sandboxes: self.count_by_status(sandboxes).await?,
            apps: self.count_by_status("SELECT status, count(*) FROM apps GROUP BY status").await?,
            tasks: self.count_by_status(tasks).await?,
        })
    }

    pub async fn overview(&self, heard_within: Duration) -> Result<Overview> {
        let sessions = "SELECT status, count(*) FROM sessions WHERE status <> 'deleted' GROUP BY status";
        let samples = "SELECT * FROM (SELECT * FROM samples ORDER BY at DESC LIMIT 120) latest ORDER BY at";
        Ok(Overview {
            now: self.now().await?,
            counts: self.counts().await?,
            sessions: self.count_by_status(sessions).await?,
            replicas: self.replica_list(heard_within).await?,
            samples: sqlx::query_as(samples).fetch_all(&self.pool).await?,
        })
    }

    /// Stores this interval's sample. False if another replica has.
    pub async fn sample_put(&self, interval: Duration, links: i64, seconds_saved: f64) -> Result<bool> {
        let insert = sqlx::query(
            "WITH slot AS (SELECT to_timestamp(floor(extract(epoch FROM now()) / $1) * $1) AS at),
                  taken AS (DELETE FROM wakes WHERE NOT EXISTS (SELECT FROM samples JOIN slot USING (at)) RETURNING took_ms)
             INSERT INTO samples SELECT (SELECT at FROM slot), $2, count(*), avg(took_ms), $3 FROM taken
             ON CONFLICT DO NOTHING",
        );
        let insert = insert.bind(interval.as_secs_f64()).bind(links).bind(seconds_saved);
        Ok(insert.execute(&self.pool).await?.rows_affected() > 0)
    }

    /// True if more may be left.
    pub async fn sample_prune(&self, older_than: Duration) -> Result<bool> {
        let statement = "DELETE FROM samples WHERE at IN (
            SELECT at FROM samples WHERE at < now() - make_interval(secs => $1) LIMIT $2)";
        self.prune(statement, older_than).await
    }

    pub async fn replica_heard(&self, id: &str, service: &str, host: &str) -> Result<()> {
        let upsert = sqlx::query(
            "INSERT INTO replicas (id, service, host, version) VALUES ($1, $2, $3, $4)
             ON CONFLICT (id) DO UPDATE SET heard_at = now()",
        );
        upsert.bind(id).bind(service).bind(host).bind(env!("CARGO_PKG_VERSION")).execute(&self.pool).await?;
        Ok(())
    }

    pub async fn replica_list(&self, heard_within: Duration) -> Result<Vec<Replica>> {
        let query = sqlx::query_as(
            "SELECT * FROM replicas WHERE heard_at > now() - make_interval(secs => $1) ORDER BY service, started_at",
        );
        Ok(query.bind(heard_within.as_secs_f64()).fetch_all(&self.pool).await?)
    }

    /// True if more may be left.
    pub async fn replica_prune(&self, older_than: Duration) -> Result<bool> {
        let statement = "DELETE FROM replicas WHERE id IN (
            SELECT id FROM replicas WHERE heard_at < now() - make_interval(secs => $1) LIMIT $2)";
        self.prune(statement, older_than).await
    }
}
