//! Adding to the archive. The caller holds the partition's lock, and moves it on in the same transaction.

use std::{ops::RangeInclusive, time::Duration};

use holdfast_protocol::{LogEpoch, SessionId, frame::ResetReason, to_json};
use sqlx::{query, query_scalar};

use super::NewRun;
use crate::{Result, Tx};

const SESSIONS_AT_ONCE: i64 = 10_000;

impl Tx {
    /// Of runs that have expired already, or whose session was deleted `keep_deleted` ago, only the place is kept.
    pub async fn archive_insert(
        &mut self,
        runs: &[NewRun],
        have_expired: bool,
        keep_deleted: Duration,
    ) -> Result<()> {
        let number =
            |pick: fn(&NewRun) -> u64| Vec::from_iter(runs.iter().map(|run| pick(run).cast_signed()));
        let kinds =
            |run: &NewRun| to_json(&Vec::from_iter(run.kinds.iter().filter(|kind| !kind.contains('\0'))));
        let insert = query!(
            r#"WITH new AS (
                   SELECT r.*, NOT ($10 OR s.status = 'deleted' AND s.ended_at <= now() - make_interval(secs => $11)) AS kept
                   FROM unnest($1::uuid[], $2::bigint[], $3::bigint[], $4::bigint[], $5::bigint[], $6::bigint[], $7::text[],
                       $8::timestamptz[], $9::bytea[])
                       AS r(id, first, last, last_without_links, events, bytes, kinds, stored_at, data)
                   JOIN sessions s USING (id)),
               sizes AS (
                   INSERT INTO archive_sizes AS a
                   SELECT id, coalesce(sum(bytes) FILTER (WHERE kept), 0) FROM new GROUP BY id ORDER BY id
                   ON CONFLICT (session_id) DO UPDATE SET bytes = a.bytes + excluded.bytes),
               runs AS (
                   INSERT INTO archive_runs (session_id, first_sequence, last_sequence, last_without_links, events, bytes,
                       kinds, stored_at, data)
                   SELECT id, first, last, last_without_links, events, CASE WHEN kept THEN bytes ELSE 0 END,
                       ARRAY(SELECT jsonb_array_elements_text(kinds::jsonb)), stored_at, CASE WHEN kept THEN data END
                   FROM new)
               SELECT id AS "session!: SessionId", max(last) AS "last!" FROM new WHERE NOT kept GROUP BY id"#,
            Vec::from_iter(runs.iter().map(|run| run.session)) as _,
            &number(|run| run.first),
            &number(|run| run.last),
            &number(|run| run.last_without_links),
            &number(|run| run.events as u64),
            &number(|run| run.bytes as u64),
            &Vec::from_iter(runs.iter().map(kinds)),
            &Vec::from_iter(runs.iter().map(|run| run.stored_at)),
            Vec::from_iter(runs.iter().map(|run| run.data.as_slice())) as _,
            have_expired,
            keep_deleted.as_secs_f64(),
        );
        let dropped = insert.map(|row| (row.session, row.last)).fetch_all(&mut *self.inner).await?;
        self.archive_drop_through(dropped).await
    }

    /// Nobody knows whose entries these were.
    pub async fn archive_note_loss(
        &mut self,
        partition: u8,
        stretch: RangeInclusive<u64>,
        reason: ResetReason,
    ) -> Result<()> {
        let insert = query!(
            "INSERT INTO archive_losses (partition, first_sequence, last_sequence, reason) VALUES ($1, $2, $3, $4)",
            i32::from(partition),
            stretch.start().cast_signed(),
            stretch.end().cast_signed(),
            reason.as_str(),
        );
        insert.execute(&mut *self.inner).await?;
        Ok(())
    }

    /// Accounts for entries that were dropped and not archived, by the record that release 0.1.0 kept of its trims.
    /// False if it has to be called again.
    pub async fn archive_note_trim(
        &mut self,
        partition: u8,
        log: LogEpoch,
        stretch: RangeInclusive<u64>,
    ) -> Result<bool> {
        let (log, first, last) =
            (log.0.cast_signed(), stretch.start().cast_signed(), stretch.end().cast_signed());
        let of_sessions = query!(
            "INSERT INTO archive_runs (session_id, first_sequence, last_sequence, last_without_links)
             SELECT session_id, $2, least(last_event, $3), CASE WHEN last_without_links >= $2 THEN least(last_without_links, $3) ELSE 0 END
             FROM session_trims t
             WHERE log_epoch = $1 AND last_event >= $2
               AND NOT EXISTS (SELECT FROM archive_runs WHERE session_id = t.session_id AND last_sequence = least(t.last_event, $3))
             LIMIT $4",
            log,
            first,
            last,
            SESSIONS_AT_ONCE,
        );
        if of_sessions.execute(&mut *self.inner).await?.rows_affected() == SESSIONS_AT_ONCE.cast_unsigned() {
            return Ok(false);
        }
        let unseen = query_scalar!(
            r#"SELECT coalesce((SELECT least(unseen_through, $2) FROM log_trims WHERE log_epoch = $1 AND through >= $2), $2) AS "through!""#,
            log,
            last,
        );
        let unseen = *stretch.start()..=unseen.fetch_one(&mut *self.inner).await?.cast_unsigned();
        if !unseen.is_empty() {
            self.archive_note_loss(partition, unseen, ResetReason::Expired).await?;
        }
        Ok(true)
    }
}
