//! Reading the archive. Ask only for a stretch that the partition was archived through before the call.

use std::time::Duration;

use holdfast_machines::resume::{Piece, Reader};
use holdfast_protocol::{Event, Kinds, SessionId, frame::ResetReason};
use sqlx::{query, query_as};

use super::run::unpack;
use crate::{Result, Store};

/// A read ends with the run that takes it past this.
const PAGE_BYTES: i64 = 2 << 20;
const PAGE_RUNS: i64 = 128;

#[derive(Clone, Copy, Debug)]
pub struct ArchiveQuery<'a> {
    pub reader: Reader,
    /// Runs with none of these are passed over.
    pub kinds: Option<&'a Kinds>,
    pub after: u64,
    pub through: u64,
    /// It ends with the run that has so many events.
    pub limit: usize,
}

struct Record {
    first: i64,
    last: i64,
    data: Option<Vec<u8>>,
    reason: Option<String>,
}

impl Record {
    fn into_piece(self, session: SessionId) -> Piece<Event> {
        let stretch = self.first.cast_unsigned()..=self.last.cast_unsigned();
        match self.data.as_deref().map(unpack) {
            Some(Ok(events)) => Piece::Events(events),
            Some(Err(error)) => {
                tracing::error!(%session, ?stretch, "a run of the archive is damaged: {error}");
                Piece::Lost(stretch, ResetReason::LogRewound)
            }
            None if self.reason.as_deref() == Some(ResetReason::LogRewound.as_str()) => {
                Piece::Lost(stretch, ResetReason::LogRewound)
            }
            None => Piece::Lost(stretch, ResetReason::Expired),
        }
    }
}

/// The first pieces that reach into a stretch, in this order. `$bound` is one more condition on runs.
macro_rules! select_pieces {
    ($query:expr, $order:literal, $bound:literal) => {
        query_as!(
            Record,
            r#"SELECT first AS "first!", last AS "last!", data, reason FROM (
                   SELECT *, sum(events) OVER earlier AS events_before, sum(bytes) OVER earlier AS bytes_before FROM (
                       (SELECT first_sequence AS first, last_sequence AS last, events, bytes, data, NULL AS reason
                        FROM archive_runs
                        WHERE session_id = $1 AND last_sequence > $2 AND first_sequence <= $3 "# + $bound + r#"
                          AND ($4 OR last_without_links > $2)
                          AND (data IS NULL OR $5::text[] IS NULL OR EXISTS (SELECT FROM unnest(kinds) kind WHERE kind ^@ ANY($5)))
                        ORDER BY last_sequence "# + $order + r#" LIMIT $8)
                       UNION ALL
                       (SELECT first_sequence, last_sequence, 0, 0, NULL, reason FROM archive_losses
                        WHERE partition = partition_of($1) AND last_sequence > $2 AND first_sequence <= $3
                          AND noted_at >= (SELECT created_at FROM sessions WHERE id = $1)
                        ORDER BY last_sequence "# + $order + r#" LIMIT 1)
                       ORDER BY last "# + $order + r#" LIMIT $8) pieces
                   WINDOW earlier AS (ORDER BY last "# + $order + r#" ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)) counted
               WHERE coalesce(events_before, 0) < $6 AND coalesce(bytes_before, 0) < $7 ORDER BY last "# + $order,
            $query.reader.session as _,
            $query.after.cast_signed(),
            $query.through.cast_signed(),
            $query.reader.with_links,
            $query.kinds.map(Kinds::prefixes) as _,
            i64::try_from($query.limit).unwrap_or(i64::MAX),
            PAGE_BYTES,
            PAGE_RUNS,
        )
        .map(|record| record.into_piece($query.reader.session))
    };
}

impl Store {
    /// The oldest pieces of the stretch, oldest first. A run may reach beyond it at either end.
    #[tracing::instrument(name = "postgres archive_read", skip_all, fields(otel.kind = "client"))]
    pub async fn archive_read(&self, query: ArchiveQuery<'_>) -> Result<Vec<Piece<Event>>> {
        Ok(select_pieces!(query, "ASC", "").fetch_all(&self.pool).await?)
    }

    /// The newest pieces, newest first.
    #[tracing::instrument(name = "postgres archive_read_back", skip_all, fields(otel.kind = "client"))]
    pub async fn archive_read_back(&self, query: ArchiveQuery<'_>) -> Result<Vec<Piece<Event>>> {
        let select = select_pieces!(
            query,
            "DESC",
            "AND last_sequence <= coalesce((SELECT min(last_sequence) FROM archive_runs WHERE session_id = $1 AND last_sequence >= $3), $3)"
        );
        Ok(select.fetch_all(&self.pool).await?)
    }

    /// The next runs that reach into a stretch of a partition, by session and then by age, each with its last sequence.
    pub async fn archive_list(
        &self,
        partition: u8,
        (after, through): (u64, u64),
        archived_within: Option<Duration>,
        (session, last): (SessionId, u64),
    ) -> Result<Vec<(SessionId, u64, Piece<Event>)>> {
        let select = query!(
            r#"SELECT session_id AS "session: SessionId", first_sequence, last_sequence, data FROM archive_runs
               WHERE (session_id, last_sequence) > ($1, $2) AND partition_of(session_id) = $3 AND data IS NOT NULL
                 AND last_sequence > $4 AND first_sequence <= $5
                 AND archived_at >= coalesce(now() - make_interval(secs => $6), '-infinity')
               ORDER BY session_id, last_sequence LIMIT 32"#,
            session as _,
            last.cast_signed(),
            i32::from(partition),
            after.cast_signed(),
            through.cast_signed(),
            archived_within.map(|it| it.as_secs_f64()),
        );
        let select = select.map(|row| {
            let record =
                Record { first: row.first_sequence, last: row.last_sequence, data: row.data, reason: None };
            (row.session, row.last_sequence.cast_unsigned(), record.into_piece(row.session))
        });
        Ok(select.fetch_all(&self.pool).await?)
    }
}
