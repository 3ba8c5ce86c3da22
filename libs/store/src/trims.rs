//! The record of what was dropped from JetStream, as release 0.1.0 writes and reads it.
//!
//! Trimmers only raise its numbers, so they need no lock.

use std::collections::BTreeMap;

use holdfast_machines::resume::Trimmed;
use holdfast_protocol::{LogEpoch, SessionId};
use sqlx::query;

use crate::{Result, Store, Tx};

/// The sequences of a session's newest dropped events; 0 for none.
#[derive(Clone, Copy, Debug, Default)]
pub struct SessionTrim {
    pub last_event: u64,
    pub last_without_links: u64,
}

impl Store {
    pub async fn trim_get(&self, log: LogEpoch, session: SessionId, with_links: bool) -> Result<Trimmed> {
        let select = query!(
            r#"SELECT through AS "through!", unseen_through AS "unseen_through!",
                   coalesce(CASE WHEN $3 THEN last_event ELSE last_without_links END, 0) AS "readers_last!"
               FROM log_trims l LEFT JOIN session_trims s ON s.log_epoch = l.log_epoch AND s.session_id = $2
               WHERE l.log_epoch = $1"#,
            log.0.cast_signed(),
            session as _,
            with_links,
        );
        let row = select
            .map(|row| [row.through, row.unseen_through, row.readers_last])
            .fetch_optional(&self.pool)
            .await?;
        let [through, unseen_through, readers_last] = row.unwrap_or_default().map(i64::cast_unsigned);
        Ok(Trimmed { through, unseen_through, readers_last })
    }
}

impl Tx {
    /// Accounts for the entries after sequence `after`, up to `through`. Commit before dropping them.
    pub async fn trim_record(
        &mut self,
        log: LogEpoch,
        after: u64,
        through: u64,
        sessions: &BTreeMap<SessionId, SessionTrim>,
    ) -> Result<()> {
        let epoch = log.0.cast_signed();
        let log = query!(
            "INSERT INTO log_trims AS t (log_epoch, unseen_through, through) VALUES ($1, $2, $3)
             ON CONFLICT (log_epoch) DO UPDATE SET
                 unseen_through = CASE WHEN $2 > t.through THEN $2 ELSE t.unseen_through END,
                 through = greatest(t.through, $3)",
            epoch,
            after.cast_signed(),
            through.cast_signed(),
        );
        log.execute(&mut *self.inner).await?;

        let column = |pick: fn(&SessionTrim) -> u64| -> Vec<i64> {
            sessions.values().map(|trim| pick(trim).cast_signed()).collect()
        };
        let each = query!(
            "INSERT INTO session_trims AS t (session_id, log_epoch, last_event, last_without_links)
             SELECT id, $1, last_event, last_without_links
             FROM unnest($2::uuid[], $3::bigint[], $4::bigint[])
                 AS dropped(id, last_event, last_without_links) JOIN sessions USING (id)
             ON CONFLICT (session_id, log_epoch) DO UPDATE SET
                 last_event = greatest(t.last_event, excluded.last_event),
                 last_without_links = greatest(t.last_without_links, excluded.last_without_links)",
            epoch,
            Vec::from_iter(sessions.keys().copied()) as _,
            &column(|trim| trim.last_event),
            &column(|trim| trim.last_without_links),
        );
        each.execute(&mut *self.inner).await?;
        Ok(())
    }

    /// After a rewind the sequences from `first` on are given out again, and what was noted of them no longer holds.
    pub(crate) async fn trim_forget_from(&mut self, log: LogEpoch, first: u64) -> Result<()> {
        let update = query!(
            "WITH rewound AS (
                 UPDATE log_trims SET through = $2 - 1, unseen_through = least(unseen_through, $2 - 1)
                 WHERE log_epoch = $1 AND through >= $2 RETURNING log_epoch)
             UPDATE session_trims s
             SET last_event = least(last_event, $2 - 1),
                 last_without_links = least(last_without_links, $2 - 1)
             FROM rewound WHERE s.log_epoch = rewound.log_epoch AND last_event >= $2",
            log.0.cast_signed(),
            first.cast_signed(),
        );
        update.execute(&mut *self.inner).await?;
        Ok(())
    }
}
