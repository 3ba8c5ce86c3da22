//! Usage. The triggers of migration 0015 write all of it but the counts of events.

use holdfast_machines::usage::Period;
use holdfast_protocol::{
    Name, SessionId, Timestamp,
    usage::{Amounts, Dimension, UsageRow},
};
use sqlx::query;

use crate::{Result, Store, Tx};

pub struct UsageFilter<'a> {
    pub tenant: Option<&'a Name>,
    pub user: Option<&'a Name>,
    pub period: &'a Period,
}

/// One event, as it counts.
pub struct EventCount {
    pub session: SessionId,
    pub sequence: u64,
    pub at: Timestamp,
    pub bytes: usize,
    pub is_about_a_link: bool,
    /// It has come back from a backup.
    pub was_counted: bool,
}

impl Store {
    /// A row for each combination of `by` that has any usage, in order. What still goes on counts until now.
    pub async fn usage_list(
        &self,
        filter: UsageFilter<'_>,
        by: &[Dimension],
        limit: usize,
    ) -> Result<Vec<UsageRow>> {
        let select = query!(
            r#"WITH parts AS (
                   SELECT tenant, user_name, session_id, template, piece AS at, is_awake,
                       extract(epoch FROM least(until, piece + step) - greatest(since, piece)) AS seconds,
                       0 AS tasks, 0 AS input, 0 AS output, 0 AS reasoning, 0 AS read, 0 AS written, 0 AS events, 0 AS bytes
                   FROM usage_spans,
                       LATERAL (SELECT greatest(began, $3) AS since, least(ended, now(), $4) AS until,
                           make_interval(hours => CASE WHEN 'day' = ANY($5) THEN 24 ELSE 1000000 END) AS step) clipped,
                       generate_series(date_trunc('day', since, 'UTC'), until, step) piece
                   WHERE ($1::text IS NULL OR tenant = $1) AND ($2::text IS NULL OR user_name = $2)
                       AND is_awake IN (true, false) AND ended > $3 AND since < until AND piece < until
                   UNION ALL
                   SELECT tenant, user_name, session_id, template, at, NULL, NULL, tasks, input_tokens, output_tokens,
                       reasoning_tokens, cache_read_tokens, cache_write_tokens, events, stored_bytes
                   FROM usage_counts
                   WHERE ($1::text IS NULL OR tenant = $1) AND ($2::text IS NULL OR user_name = $2) AND at >= $3 AND at < $4)
               SELECT CASE WHEN 'tenant' = ANY($5) THEN tenant END AS "tenant: Name",
                   CASE WHEN 'user' = ANY($5) THEN user_name END AS "user: Name",
                   CASE WHEN 'session' = ANY($5) THEN session_id END AS "session: SessionId",
                   CASE WHEN 'template' = ANY($5) THEN template END AS "template: Name",
                   CASE WHEN 'day' = ANY($5) THEN (at AT TIME ZONE 'UTC')::date END AS day,
                   coalesce(sum(seconds) FILTER (WHERE is_awake), 0)::float8 AS "awake!",
                   coalesce(sum(seconds) FILTER (WHERE NOT is_awake), 0)::float8 AS "asleep!",
                   ARRAY(SELECT least(greatest(total, 0), 9e18)::bigint FROM unnest(ARRAY[sum(tasks), sum(input), sum(output),
                       sum(reasoning), sum(read), sum(written), sum(events), sum(bytes)]) total) AS "counts!: [i64; 8]"
               FROM parts GROUP BY 1, 2, 3, 4, 5 ORDER BY 1, 2, 3, 4, 5 LIMIT $6"#,
            filter.tenant.map(Name::as_str),
            filter.user.map(Name::as_str),
            filter.period.from,
            filter.period.to,
            Vec::from_iter(by.iter().map(|it| it.as_str())) as _,
            i64::try_from(limit).unwrap_or(i64::MAX),
        );
        let select = select.map(|row| {
            let [
                tasks,
                input_tokens,
                output_tokens,
                reasoning_tokens,
                cache_read_tokens,
                cache_write_tokens,
                events,
                stored_bytes,
            ] = row.counts.map(i64::cast_unsigned);
            let amounts = Amounts {
                awake_seconds: row.awake,
                asleep_seconds: row.asleep,
                tasks,
                input_tokens,
                output_tokens,
                reasoning_tokens,
                cache_read_tokens,
                cache_write_tokens,
                events,
                stored_bytes,
            };
            UsageRow {
                tenant: row.tenant,
                user: row.user,
                session: row.session,
                template: row.template,
                day: row.day,
                amounts,
            }
        });
        Ok(select.fetch_all(&self.pool).await?)
    }
}

/// The caller holds the partition's lock, and moves it on in the same transaction.
impl Tx {
    pub async fn usage_count_events(&mut self, events: &[EventCount]) -> Result<()> {
        let upsert = query!(
            "WITH new AS MATERIALIZED (
                 SELECT * FROM unnest($1::uuid[], $2::bigint[], $3::timestamptz[], $4::bigint[], $5::bool[], $6::bool[])
                     AS e(session_id, sequence, at, bytes, is_about_a_link, was_counted)),
             sizes AS (
                 INSERT INTO recent_sizes AS r
                 SELECT * FROM (SELECT session_id, sum(bytes), max(sequence) FROM new GROUP BY session_id) sums
                 WHERE EXISTS (SELECT FROM sessions WHERE id = session_id)
                 ON CONFLICT (session_id) DO UPDATE SET bytes = r.bytes + excluded.bytes, last_sequence = excluded.last_sequence)
             INSERT INTO usage_counts AS c (tenant, user_name, session_id, template, at, hour, events, stored_bytes)
             SELECT tenant, user_name, session_id, template, at, hour, events, bytes FROM (
                 SELECT session_id, date_trunc('hour', at, 'UTC') AS hour, min(at) AS at,
                     count(*) FILTER (WHERE NOT is_about_a_link) AS events, sum(bytes) AS bytes
                 FROM new WHERE NOT was_counted GROUP BY 1, 2) sums JOIN usage_keys USING (session_id)
             ON CONFLICT (session_id, hour) WHERE hour IS NOT NULL
                 DO UPDATE SET events = c.events + excluded.events, stored_bytes = c.stored_bytes + excluded.stored_bytes",
            Vec::from_iter(events.iter().map(|it| it.session)) as _,
            &Vec::from_iter(events.iter().map(|it| it.sequence.cast_signed())),
            &Vec::from_iter(events.iter().map(|it| it.at)),
            &Vec::from_iter(events.iter().map(|it| it.bytes as i64)),
            &Vec::from_iter(events.iter().map(|it| it.is_about_a_link)),
            &Vec::from_iter(events.iter().map(|it| it.was_counted)),
        );
        upsert.execute(&mut *self.inner).await?;
        Ok(())
    }

    /// Takes what is archived off the sizes of the recent part. A row goes whole once its last event is archived, which
    /// also forgets events that NATS has lost.
    pub async fn usage_note_archived(
        &mut self,
        partition: u8,
        through: u64,
        sizes: &[(SessionId, usize)],
    ) -> Result<()> {
        let update = query!(
            "WITH gone AS (DELETE FROM recent_sizes WHERE last_sequence <= $2 AND partition_of(session_id) = $1)
             UPDATE recent_sizes r SET bytes = greatest(r.bytes - moved.bytes, 0)
             FROM (SELECT id, sum(bytes) AS bytes FROM unnest($3::uuid[], $4::bigint[]) AS e(id, bytes) GROUP BY id) moved
             WHERE r.session_id = moved.id AND r.last_sequence > $2",
            i32::from(partition),
            through.cast_signed(),
            Vec::from_iter(sizes.iter().map(|(session, _)| *session)) as _,
            &Vec::from_iter(sizes.iter().map(|(_, bytes)| *bytes as i64)),
        );
        update.execute(&mut *self.inner).await?;
        Ok(())
    }
}
