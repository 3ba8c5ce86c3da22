//! Events on their way from a committed state change to the log.

use std::time::Duration;

use holdfast_protocol::{Change, Event, LogEpoch, Position, SessionId, Timestamp, to_json};
use tokio::sync::Notify;

use crate::{Result, Store, Tx};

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

/// The oldest rows, with the right to relay them. Dropping it leaves them for the next relay.
pub struct OutboxBatch {
    tx: Tx,
    pub rows: Vec<OutboxRow>,
    /// Rows that are not events. Their sessions' later rows are left out of `rows`.
    pub unreadable: Vec<Reject>,
    /// Whether more rows may be waiting behind these.
    pub is_full: bool,
    /// The end of the log when it was last known to hold none of the rows that are still here.
    pub clear_through: Position,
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
        let insert = sqlx::query(
            "INSERT INTO outbox (session_id, event, traceparent)
             SELECT session_id, event, trace FROM unnest($1, $2, $3) WITH ORDINALITY AS e(session_id, event, trace, n)
             ORDER BY n",
        );
        insert.bind(sessions).bind(events).bind(traces).execute(&mut *self.inner).await?;
        Ok(true)
    }
}

impl Store {
    /// Rung when this process commits events.
    pub fn outbox_filled(&self) -> &Notify {
        &self.outbox_filled
    }

    /// Waits for any other relay to finish its batch. `None` if there is nothing to relay.
    pub async fn outbox_take(&self, limit: u32) -> Result<Option<OutboxBatch>> {
        if !sqlx::query_scalar::<_, bool>("SELECT EXISTS (SELECT FROM outbox)").fetch_one(&self.pool).await? {
            return Ok(None);
        }
        let mut tx = self.begin(None).await?;
        let lock = sqlx::query_as("SELECT log_epoch, sequence FROM outbox_relay FOR UPDATE");
        let (epoch, sequence): (i64, i64) = lock.fetch_one(&mut *tx.inner).await?;
        let clear_through =
            Position { epoch: LogEpoch(epoch.cast_unsigned()), sequence: sequence.cast_unsigned() };

        let select =
            sqlx::query_as("SELECT id, session_id, event, traceparent FROM outbox ORDER BY id LIMIT $1");
        let found: Vec<(_, _, String, _)> = select.bind(i64::from(limit)).fetch_all(&mut *tx.inner).await?;
        let (is_empty, is_full) = (found.is_empty(), found.len() == limit as usize);
        let (mut rows, mut unreadable) = (Vec::new(), Vec::<Reject>::new());
        for (id, session, event, traceparent) in found {
            match serde_json::from_str(&event) {
                Err(error) => unreadable.push(Reject { id, session, kind: None, cause: error.to_string() }),
                Ok(_) if unreadable.iter().any(|earlier| earlier.session == session) => {}
                Ok(event) => rows.push(OutboxRow { id, session, event, traceparent }),
            }
        }
        Ok((!is_empty).then_some(OutboxBatch { tx, rows, unreadable, is_full, clear_through }))
    }

    /// How many rows were rejected within `age`.
    pub async fn outbox_rejects(&self, age: Duration) -> Result<i64> {
        let count =
            "SELECT count(*) FROM outbox_rejects WHERE rejected_at > now() - make_interval(secs => $1)";
        Ok(sqlx::query_scalar(count).bind(age.as_secs_f64()).fetch_one(&self.pool).await?)
    }

    /// True if more may be left.
    pub async fn outbox_rejects_prune(&self, older_than: Duration) -> Result<bool> {
        let statement = "DELETE FROM outbox_rejects WHERE id IN (
            SELECT id FROM outbox_rejects WHERE rejected_at < now() - make_interval(secs => $1) LIMIT $2)";
        self.prune(statement, older_than).await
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
        let swap = sqlx::query(
            "WITH kept AS (INSERT INTO outbox_rejects SELECT id, session_id, event, $2 FROM outbox WHERE id = $1
                           ON CONFLICT DO NOTHING)
             UPDATE outbox SET event = $3 WHERE id = $1",
        );
        swap.bind(id).bind(cause).bind(to_json(&notice)).execute(&mut *self.tx.inner).await?;
        Ok(())
    }

    /// Removes the rows that are now in the log.
    pub async fn finish(mut self, relayed: &[i64], clear_through: Option<Position>) -> Result<()> {
        sqlx::query("DELETE FROM outbox WHERE id = ANY($1)")
            .bind(relayed)
            .execute(&mut *self.tx.inner)
            .await?;
        if let Some(Position { epoch, sequence }) = clear_through {
            let update = sqlx::query("UPDATE outbox_relay SET log_epoch = $1, sequence = $2");
            update
                .bind(epoch.0.cast_signed())
                .bind(sequence.cast_signed())
                .execute(&mut *self.tx.inner)
                .await?;
        }
        self.tx.commit().await
    }
}
