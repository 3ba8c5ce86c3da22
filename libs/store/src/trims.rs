//! The record of what was dropped from the log. Its numbers only rise, so trimmers need no lock.

use std::collections::BTreeMap;

use holdfast_machines::resume::Trimmed;
use holdfast_protocol::{LogEpoch, Position, SessionId};

use crate::{Result, Store, Tx};

/// The sequences of a session's newest dropped events; 0 for none.
#[derive(Clone, Copy, Debug, Default)]
pub struct SessionTrim {
    pub last_event: u64,
    pub last_without_links: u64,
}

impl Store {
    pub async fn trim_get(&self, epoch: LogEpoch, session: SessionId, with_links: bool) -> Result<Trimmed> {
        let query = sqlx::query_as(
            "SELECT through, unseen_through, coalesce(CASE WHEN $3 THEN last_event ELSE last_without_links END, 0)
             FROM log_trims l LEFT JOIN session_trims s ON s.log_epoch = l.log_epoch AND s.session_id = $2
             WHERE l.log_epoch = $1",
        );
        let query = query.bind(epoch.0.cast_signed()).bind(session).bind(with_links);
        let row: (i64, i64, i64) = query.fetch_optional(&self.pool).await?.unwrap_or_default();
        let [through, unseen_through, readers_last] = <[i64; 3]>::from(row).map(i64::cast_unsigned);
        Ok(Trimmed { through, unseen_through, readers_last })
    }
}

impl Tx {
    /// Accounts for the entries after sequence `after`, up to `through`. Commit before dropping them.
    pub async fn trim_record(
        &mut self,
        after: u64,
        through: Position,
        sessions: &BTreeMap<SessionId, SessionTrim>,
    ) -> Result<()> {
        let epoch = through.epoch.0.cast_signed();
        let log = sqlx::query(
            "INSERT INTO log_trims AS t (log_epoch, unseen_through, through) VALUES ($1, $2, $3)
             ON CONFLICT (log_epoch) DO UPDATE SET
                 unseen_through = CASE WHEN $2 > t.through THEN $2 ELSE t.unseen_through END,
                 through = greatest(t.through, $3)",
        );
        log.bind(epoch)
            .bind(after.cast_signed())
            .bind(through.sequence.cast_signed())
            .execute(&mut *self.inner)
            .await?;

        let column = |pick: fn(&SessionTrim) -> u64| -> Vec<i64> {
            sessions.values().map(|trim| pick(trim).cast_signed()).collect()
        };
        let each = sqlx::query(
            "INSERT INTO session_trims AS t (session_id, log_epoch, last_event, last_without_links)
             SELECT id, $1, last_event, last_without_links
             FROM unnest($2, $3, $4) AS dropped(id, last_event, last_without_links) JOIN sessions USING (id)
             ON CONFLICT (session_id, log_epoch) DO UPDATE SET
                 last_event = greatest(t.last_event, excluded.last_event),
                 last_without_links = greatest(t.last_without_links, excluded.last_without_links)",
        );
        let each = each.bind(epoch).bind(sessions.keys().copied().collect::<Vec<_>>());
        let each = each.bind(column(|trim| trim.last_event)).bind(column(|trim| trim.last_without_links));
        each.execute(&mut *self.inner).await?;
        Ok(())
    }
}
