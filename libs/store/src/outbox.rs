//! Events on their way from a committed state change to the log.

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

/// The oldest rows, with the right to relay them. Dropping it leaves them for the next relay.
pub struct OutboxBatch {
    tx: Tx,
    pub rows: Vec<OutboxRow>,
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
        let mut rows = Vec::new();
        for (id, session, event, traceparent) in found {
            rows.push(OutboxRow { id, session, event: serde_json::from_str(&event)?, traceparent });
        }
        Ok((!rows.is_empty()).then_some(OutboxBatch { tx, rows, clear_through }))
    }
}

impl OutboxBatch {
    pub fn now(&self) -> Timestamp {
        self.tx.now
    }

    /// Removes the rows, all of which are in the log.
    pub async fn finish(mut self, clear_through: Option<Position>) -> Result<()> {
        let ids: Vec<i64> = self.rows.iter().map(|row| row.id).collect();
        sqlx::query("DELETE FROM outbox WHERE id = ANY($1)").bind(ids).execute(&mut *self.tx.inner).await?;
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
