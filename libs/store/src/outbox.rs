//! Events on their way from a committed state change to the log.

use std::time::Duration;

use holdfast_protocol::{Change, Event, LogEpoch, Position, SessionId, Timestamp, to_json};
use sqlx::{query, query_scalar};
use tokio::sync::Notify;

use crate::{PRUNE_BATCH, Result, Store, Tx};

#[derive(Debug)]
pub struct OutboxRow {
    pub id: i64,
    pub session: SessionId,
    pub event: Event,
    pub traceparent: Option<String>,
}

/// A row that the log can never take.
#[derive(Debug)]
pub struct Reject {
    pub id: i64,
    pub session: SessionId,
    pub kind: Option<String>,
    pub cause: String,
}

/// Each tenant's oldest rows, by turns, with the right to relay them. Dropping it leaves them for the next relay.
pub struct OutboxBatch {
    tx: Tx,
    pub rows: Vec<OutboxRow>,
    /// Rows that are not events. Their sessions' later rows are left out of `rows`.
    pub unreadable: Vec<Reject>,
    /// Whether more rows may be waiting behind these.
    pub is_full: bool,
    /// The end of each partition when it was last known to hold none of the rows that are still here.
    pub clear_through: Vec<Position>,
}

impl Tx {
    /// Adds an event to the session's log if, and only if, this transaction commits.
    ///
    /// Hold the lock on the row that changed, so that its events enter the outbox in the order they commit.
    pub fn emit(&mut self, session: SessionId, change: Change) {
        self.emit_in_trace(session, change, self.traceparent.clone());
    }

    pub(crate) fn emit_in_trace(&mut self, session: SessionId, change: Change, traceparent: Option<String>) {
        self.events.push((session, change, traceparent));
    }

    pub(crate) async fn outbox_write(&mut self) -> Result<bool> {
        if self.events.is_empty() {
            return Ok(false);
        }
        let (mut sessions, mut events, mut traces) = (Vec::new(), Vec::new(), Vec::new());
        for (session, change, traceparent) in &self.events {
            sessions.push(*session);
            traces.push(traceparent.as_deref());
            events.push(to_json(&change.to_event(self.now)?));
        }
        let insert = query!(
            "INSERT INTO outbox (session_id, event, traceparent)
             SELECT session_id, event, trace
             FROM unnest($1::uuid[], $2::text[], $3::text[]) WITH ORDINALITY AS e(session_id, event, trace, n)
             ORDER BY n",
            sessions as _,
            &events,
            traces as _,
        );
        insert.execute(&mut *self.inner).await?;
        Ok(true)
    }
}

impl Store {
    /// Rung when this process commits events.
    pub fn outbox_filled(&self) -> &Notify {
        &self.outbox_filled
    }

    /// Waits for any other relay to finish its batch. `None` if there is nothing to relay to these partitions.
    pub async fn outbox_take(&self, limit: u32, partitions: &[u8]) -> Result<Option<OutboxBatch>> {
        if !query_scalar!(r#"SELECT EXISTS (SELECT FROM outbox) AS "any!""#).fetch_one(&self.pool).await? {
            return Ok(None);
        }
        let mut tx = self.begin(None).await?;
        let relay =
            query!("SELECT log_epoch, sequence, later_epochs, later_sequences FROM outbox_relay FOR UPDATE")
                .fetch_one(&mut *tx.inner)
                .await?;
        let ends = [(relay.log_epoch, relay.sequence)]
            .into_iter()
            .chain(relay.later_epochs.into_iter().zip(relay.later_sequences));
        let clear_through = Vec::from_iter(ends.map(|(epoch, sequence)| Position {
            epoch: LogEpoch(epoch.cast_unsigned()),
            sequence: sequence.cast_unsigned(),
        }));

        let select = query!(
            r#"WITH RECURSIVE waiting (tenant) AS (
                   SELECT min(tenant) FROM outbox
                   UNION ALL SELECT (SELECT min(tenant) FROM outbox WHERE tenant > w.tenant) FROM waiting w WHERE w.tenant IS NOT NULL)
               SELECT id AS "id!", session_id AS "session!: SessionId", event AS "event!", traceparent FROM waiting w, LATERAL (
                   SELECT *, row_number() OVER (ORDER BY id) AS turn FROM (
                       SELECT id, session_id, event, traceparent FROM outbox
                       WHERE tenant = w.tenant AND partition_of(session_id) = ANY($2) ORDER BY id LIMIT $1) oldest) own
               ORDER BY turn, id LIMIT $1"#,
            i64::from(limit),
            &Vec::from_iter(partitions.iter().copied().map(i32::from)),
        );
        let found = select.fetch_all(&mut *tx.inner).await?;
        let (is_empty, is_full) = (found.is_empty(), found.len() == limit as usize);
        let (mut rows, mut unreadable) = (Vec::new(), Vec::<Reject>::new());
        for row in found {
            let (id, session, traceparent) = (row.id, row.session, row.traceparent);
            match serde_json::from_str(&row.event) {
                Err(error) => unreadable.push(Reject { id, session, kind: None, cause: error.to_string() }),
                Ok(_) if unreadable.iter().any(|earlier| earlier.session == session) => {}
                Ok(event) => rows.push(OutboxRow { id, session, event, traceparent }),
            }
        }
        Ok((!is_empty).then_some(OutboxBatch { tx, rows, unreadable, is_full, clear_through }))
    }

    /// How many rows were rejected within `age`.
    pub async fn outbox_rejects(&self, age: Duration) -> Result<i64> {
        let select = query_scalar!(
            r#"SELECT count(*) AS "count!"
               FROM outbox_rejects WHERE rejected_at > now() - make_interval(secs => $1)"#,
            age.as_secs_f64()
        );
        Ok(select.fetch_one(&self.pool).await?)
    }

    /// True if more may be left.
    pub async fn outbox_rejects_prune(&self, older_than: Duration) -> Result<bool> {
        let delete = query!(
            "DELETE FROM outbox_rejects WHERE id IN (
                 SELECT id FROM outbox_rejects
                 WHERE rejected_at < now() - make_interval(secs => $1) LIMIT $2)",
            older_than.as_secs_f64(),
            PRUNE_BATCH,
        );
        self.prune(delete).await
    }
}

impl OutboxBatch {
    pub fn now(&self) -> Timestamp {
        self.tx.now
    }

    /// Keeps the row's event for the operator, and puts in its place one that tells readers of the loss.
    pub async fn reject(&mut self, Reject { id, kind, cause, .. }: &Reject) -> Result<()> {
        // The kind is bounded, or the notice could be too large in its turn.
        let kind = kind.clone().filter(|kind| kind.len() <= 128);
        let notice = Change::SessionChangeLost { kind }.to_event(self.tx.now)?;
        let swap = query!(
            "WITH kept AS (INSERT INTO outbox_rejects
                           SELECT id, session_id, event, $2 FROM outbox WHERE id = $1 ON CONFLICT DO NOTHING)
             UPDATE outbox SET event = $3 WHERE id = $1",
            id,
            cause,
            to_json(&notice),
        );
        swap.execute(&mut *self.tx.inner).await?;
        Ok(())
    }

    /// Removes the rows that are now in the log. `cleared` are the partitions that have no rows left, with their ends.
    pub async fn finish(mut self, relayed: &[i64], cleared: &[(u8, Position)]) -> Result<()> {
        query!("DELETE FROM outbox WHERE id = ANY($1)", relayed).execute(&mut *self.tx.inner).await?;
        let mut ends = self.clear_through;
        for &(partition, end) in cleared {
            ends.resize(
                ends.len().max(usize::from(partition) + 1),
                Position { epoch: LogEpoch(0), sequence: 0 },
            );
            ends[usize::from(partition)] = end;
        }
        if !cleared.is_empty() {
            let update = query!(
                "UPDATE outbox_relay SET log_epoch = ($1::bigint[])[1], sequence = ($2::bigint[])[1],
                     later_epochs = $1[2:], later_sequences = $2[2:]",
                &Vec::from_iter(ends.iter().map(|end| end.epoch.0.cast_signed())),
                &Vec::from_iter(ends.iter().map(|end| end.sequence.cast_signed())),
            );
            update.execute(&mut *self.tx.inner).await?;
        }
        self.tx.commit().await
    }
}
