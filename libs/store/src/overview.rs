//! Counts, samples and replicas: what the console and the gauges show.

use std::{collections::BTreeMap, time::Duration};

use holdfast_protocol::overview::{Counts, Overview, Replica, Sample};
use sqlx::{query, query_as};

use crate::{PRUNE_BATCH, Result, Store, Tx};

struct StatusCount {
    status: String,
    count: i64,
}

fn by_status(counts: Vec<StatusCount>) -> BTreeMap<String, i64> {
    counts.into_iter().map(|StatusCount { status, count }| (status, count)).collect()
}

impl Tx {
    /// For the next sample.
    pub async fn sample_note_wake(&mut self, took: Duration) -> Result<()> {
        let insert = query!("INSERT INTO wakes VALUES ($1)", took.as_secs_f64() * 1000.0);
        insert.execute(&mut *self.inner).await?;
        Ok(())
    }
}

impl Store {
    pub async fn counts(&self) -> Result<Counts> {
        let totals = query!(
            r#"SELECT (SELECT count(*) FROM links WHERE status = 'open') AS "links!",
                   (SELECT count(*) FROM outbox) AS "outbox!""#
        );
        // The last SELECT sees the tally as it was before this statement folded it.
        let sandboxes = query_as!(
            StatusCount,
            r#"WITH taken AS (DELETE FROM sandbox_tally
                              WHERE ctid = ANY (ARRAY(SELECT ctid FROM sandbox_tally FOR UPDATE SKIP LOCKED))
                              RETURNING *),
                    folded AS (INSERT INTO sandbox_tally
                               SELECT status, sum(change) FROM taken GROUP BY status)
               SELECT status, sum(change)::bigint AS "count!"
               FROM sandbox_tally GROUP BY status HAVING sum(change) <> 0"#
        );
        let apps = query_as!(StatusCount, r#"SELECT status, count(*) AS "count!" FROM apps GROUP BY status"#);
        let tasks = query_as!(
            StatusCount,
            r#"SELECT status, count(*) AS "count!" FROM tasks
               WHERE due_at IS NOT NULL AND status IN ('queued', 'running') GROUP BY status"#
        );
        let totals = totals.fetch_one(&self.pool).await?;
        Ok(Counts {
            links: totals.links,
            outbox: totals.outbox,
            sandboxes: by_status(sandboxes.fetch_all(&self.pool).await?),
            apps: by_status(apps.fetch_all(&self.pool).await?),
            tasks: by_status(tasks.fetch_all(&self.pool).await?),
        })
    }

    pub async fn overview(&self, heard_within: Duration) -> Result<Overview> {
        let sessions = query_as!(
            StatusCount,
            r#"SELECT status, count(*) AS "count!" FROM sessions WHERE status <> 'deleted' GROUP BY status"#
        );
        let samples = query_as!(
            Sample,
            "SELECT at, links, wakes, average_wake_ms, sandbox_seconds_saved
             FROM (SELECT * FROM samples ORDER BY at DESC LIMIT 120) latest ORDER BY at"
        );
        Ok(Overview {
            now: self.now().await?,
            counts: self.counts().await?,
            sessions: by_status(sessions.fetch_all(&self.pool).await?),
            replicas: self.replica_list(heard_within).await?,
            samples: samples.fetch_all(&self.pool).await?,
        })
    }

    /// Stores this interval's sample. False if another replica has.
    pub async fn sample_put(&self, interval: Duration, links: i64, seconds_saved: f64) -> Result<bool> {
        let insert =
            query!(
            "WITH slot AS (SELECT to_timestamp(floor(extract(epoch FROM now()) / $1::float8) * $1) AS at),
                  taken AS (DELETE FROM wakes WHERE NOT EXISTS (SELECT FROM samples JOIN slot USING (at))
                            RETURNING took_ms)
             INSERT INTO samples SELECT (SELECT at FROM slot), $2, count(*), avg(took_ms), $3 FROM taken
             ON CONFLICT DO NOTHING",
            interval.as_secs_f64(), links, seconds_saved,
        );
        Ok(insert.execute(&self.pool).await?.rows_affected() > 0)
    }

    /// True if more may be left.
    pub async fn sample_prune(&self, older_than: Duration) -> Result<bool> {
        let delete = query!(
            "DELETE FROM samples WHERE at IN (
                 SELECT at FROM samples WHERE at < now() - make_interval(secs => $1) LIMIT $2)",
            older_than.as_secs_f64(),
            PRUNE_BATCH,
        );
        self.prune(delete).await
    }

    pub async fn replica_heard(&self, id: &str, service: &str, host: &str) -> Result<()> {
        let upsert = query!(
            "INSERT INTO replicas (id, service, host, version) VALUES ($1, $2, $3, $4)
             ON CONFLICT (id) DO UPDATE SET heard_at = now()",
            id,
            service,
            host,
            env!("CARGO_PKG_VERSION"),
        );
        upsert.execute(&self.pool).await?;
        Ok(())
    }

    pub async fn replica_list(&self, heard_within: Duration) -> Result<Vec<Replica>> {
        let select = query_as!(
            Replica,
            "SELECT service, host, version, started_at, heard_at FROM replicas
             WHERE heard_at > now() - make_interval(secs => $1) ORDER BY service, started_at",
            heard_within.as_secs_f64(),
        );
        Ok(select.fetch_all(&self.pool).await?)
    }

    /// True if more may be left.
    pub async fn replica_prune(&self, older_than: Duration) -> Result<bool> {
        let delete = query!(
            "DELETE FROM replicas WHERE id IN (
                 SELECT id FROM replicas WHERE heard_at < now() - make_interval(secs => $1) LIMIT $2)",
            older_than.as_secs_f64(),
            PRUNE_BATCH,
        );
        self.prune(delete).await
    }
}
