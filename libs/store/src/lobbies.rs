//! A lobby's row, which its driver writes under the lease of a [`crate::LobbyKey`].

use std::time::Duration;

use holdfast_machines::lobby::{Guest, Lobby, Phase};
use holdfast_protocol::{
    Name, SessionId, Timestamp,
    lobby::{Keepalive, KeepaliveCounts, KeepaliveStatus, Reconciliation},
    wolf::{Fault, FaultCode},
};
use sqlx::{query, query_scalar, types::Json};

use crate::{Epoch, Result, Store, Tx, Write};

const MAX_GUESTS: i32 = 64;

#[derive(Clone)]
pub struct LobbyRow {
    pub session: SessionId,
    pub template: Name,
    pub host: String,
    pub recipe: Vec<u8>,
    pub epoch: Epoch,
    pub state: Lobby,
    pub ending: bool,
    pub guests: Vec<Guest>,
    pub asked: i64,
    pub answered: i64,
    pub now: Timestamp,
    checked_at: Option<Timestamp>,
    /// Until when the status may be believed. The column is `vouched_until`.
    confirmed_until: Timestamp,
}

pub struct NewLobby<'a> {
    pub session: SessionId,
    pub template: &'a Name,
    pub host: String,
    pub recipe: Vec<u8>,
    pub state: Lobby,
    /// How long a driver has to take the lease before the status says that none has.
    pub patience: Duration,
}

/// A query for [`LobbyRow`]s, from the text before its columns, the text after them, and its arguments.
macro_rules! query_lobbies {
    ($before:literal, $after:literal $(, $argument:expr)*) => {
        query!(
            $before + r#" session_id AS "session: SessionId", template AS "template: Name", host, recipe, epoch,
                state AS "state: Json<Lobby>", ending, guests AS "guests: Json<Vec<Guest>>", asked, answered,
                now() AS "now!", checked_at, vouched_until "# + $after
            $(, $argument)*
        )
        .map(|row| LobbyRow {
            session: row.session,
            template: row.template,
            host: row.host,
            recipe: row.recipe,
            epoch: Epoch(row.epoch),
            state: row.state.0,
            ending: row.ending,
            guests: row.guests.0,
            asked: row.asked,
            answered: row.answered,
            now: row.now,
            checked_at: row.checked_at,
            confirmed_until: row.vouched_until,
        })
    };
}

impl LobbyRow {
    /// A dead driver cannot take back its `active`, so each reader does.
    pub fn describe(&self) -> Keepalive {
        let mut lobby = self.state.clone();
        if self.confirmed_until <= self.now && lobby.phase != Phase::Stopped {
            lobby.mark_unconfirmed(Fault::new(
                FaultCode::Unattended,
                "no keepalive-manager has confirmed this lately",
            ));
        }
        let described = lobby.describe(self.session, &self.template, &self.host, self.now);
        Keepalive { keepalive_last_check: self.checked_at, ..described }
    }
}

impl Store {
    pub async fn lobby_get(&self, session: SessionId) -> Result<Option<LobbyRow>> {
        Ok(self.lobby_get_many(&[session]).await?.pop())
    }

    pub async fn lobby_get_many(&self, sessions: &[SessionId]) -> Result<Vec<LobbyRow>> {
        let select = query_lobbies!("SELECT", "FROM lobbies WHERE session_id = ANY($1)", sessions as _);
        Ok(select.fetch_all(&self.pool).await?)
    }

    /// Newest first, without those that are stopped.
    pub async fn lobby_list(&self, before: Option<SessionId>, limit: u32) -> Result<Vec<LobbyRow>> {
        let select = query_lobbies!(
            "SELECT",
            "FROM lobbies WHERE NOT stopped AND session_id < $1 ORDER BY session_id DESC LIMIT $2",
            before.unwrap_or(SessionId::from_u128(u128::MAX)) as _,
            i64::from(limit)
        );
        Ok(select.fetch_all(&self.pool).await?)
    }

    /// Unpaged, since a host has only as many as its GPU can carry.
    pub async fn lobby_list_on(&self, hosts: &[&str]) -> Result<Vec<LobbyRow>> {
        let select =
            query_lobbies!("SELECT", "FROM lobbies WHERE NOT stopped AND host = ANY($1)", hosts as _);
        Ok(select.fetch_all(&self.pool).await?)
    }

    /// Those that have no driver (true), and those whose driver is asked to look (false).
    pub async fn lobby_list_due(&self, hosts: &[&str]) -> Result<Vec<(SessionId, bool)>> {
        let select = query!(
            r#"SELECT session_id AS "session: SessionId", locked_until <= now() AS "is_free!" FROM lobbies
               WHERE NOT stopped AND host = ANY($1) AND (locked_until <= now() OR asked > answered)"#,
            hosts as _,
        );
        Ok(select.map(|row| (row.session, row.is_free)).fetch_all(&self.pool).await?)
    }

    pub async fn lobby_count(&self) -> Result<KeepaliveCounts> {
        let select = query!(
            r#"SELECT CASE WHEN status = 'active' AND vouched_until <= now() THEN 'reconnecting'
                   ELSE status END AS "status!: KeepaliveStatus", count(*) AS "count!"
               FROM lobbies WHERE NOT stopped GROUP BY 1"#
        );
        let found = select.fetch_all(&self.pool).await?;
        let mut counts = KeepaliveCounts::default();
        for (status, count) in counts.by_status() {
            *count = found.iter().find(|row| row.status == status).map_or(0, |row| row.count.cast_unsigned());
        }
        Ok(counts)
    }

    /// Says that the driver has done what it could about everything that `row` was asked.
    pub async fn lobby_answer(&self, row: &LobbyRow) -> Result<Write> {
        let update = query!(
            "UPDATE lobbies SET answered = $3 WHERE session_id = $1 AND epoch = $2",
            row.session as _,
            row.epoch.0,
            row.asked
        );
        Ok(update.execute(&self.pool).await?.into())
    }

    /// Keeps the latest few. Superseded if the session is over.
    pub async fn lobby_add_guest(&self, session: SessionId, guest: &Guest) -> Result<Write> {
        let update = query!(
            "UPDATE lobbies SET guests = CASE WHEN guests @> $2 THEN guests
                 WHEN jsonb_array_length(guests) < $3 THEN guests || $2 ELSE (guests - 0) || $2 END
             WHERE session_id = $1 AND NOT ending",
            session as _,
            Json([guest]) as _,
            MAX_GUESTS,
        );
        Ok(update.execute(&self.pool).await?.into())
    }

    pub async fn reconciliation_get(&self) -> Result<Option<Reconciliation>> {
        let select =
            query_scalar!(r#"SELECT last_reconciliation AS "last: Json<Reconciliation>" FROM deployment"#);
        Ok(select.fetch_one(&self.pool).await?.map(|stored| stored.0))
    }

    pub async fn reconciliation_put(&self, last: &Reconciliation) -> Result<()> {
        let update = query!("UPDATE deployment SET last_reconciliation = $1", Json(last) as _);
        update.execute(&self.pool).await?;
        Ok(())
    }
}

impl Tx {
    /// Superseded if another session has the lobby that this one would adopt.
    pub async fn lobby_insert(&mut self, new: NewLobby<'_>) -> Result<Write> {
        let NewLobby { session, template, host, recipe, state, patience } = new;
        let insert = query!(
            "WITH marked AS (UPDATE sessions SET has_lobby = true WHERE id = $1)
             INSERT INTO lobbies (session_id, template, host, recipe, state, status, lobby_id, vouched_until)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8) ON CONFLICT DO NOTHING",
            session as _,
            template.as_str(),
            host,
            recipe,
            Json(&state) as _,
            state.status() as _,
            state.id() as _,
            self.now + patience,
        );
        let written = insert.execute(&mut *self.inner).await?.into();
        self.emit(session, state.keepalive_change()(state.describe(session, template, &host, self.now)));
        Ok(written)
    }

    /// Writes `next` and `row`'s recipe, if `row` still has the lease.
    pub async fn lobby_advance(&mut self, row: &LobbyRow, next: &Lobby) -> Result<Write> {
        let update = query!(
            "UPDATE lobbies SET state = $3, status = $4, lobby_id = $5, stopped = $6, recipe = $7,
                 checked_at = now(), vouched_until = locked_until
             WHERE session_id = $1 AND epoch = $2",
            row.session as _,
            row.epoch.0,
            Json(next) as _,
            next.status() as _,
            next.id() as _,
            next.phase == Phase::Stopped,
            row.recipe,
        );
        if Write::from(update.execute(&mut *self.inner).await?) == Write::Superseded {
            return Ok(Write::Superseded);
        }
        if let (Phase::Missing { .. } | Phase::Adopting { .. }, Phase::Up { id, .. }) =
            (&row.state.phase, &next.phase)
        {
            self.runner_put(&row.host, std::slice::from_ref(id)).await?;
        }
        for change in next.changes(&row.state) {
            self.emit(row.session, change(next.describe(row.session, &row.template, &row.host, self.now)));
        }
        Ok(Write::Done)
    }

    /// Has the drivers on these hosts look at Wolf and try at once. Returns the rows as they then are.
    pub async fn lobby_ask_all(&mut self, hosts: &[&str]) -> Result<Vec<LobbyRow>> {
        // Locked in order, so that two of these cannot each wait for the other.
        let update = query_lobbies!(
            "UPDATE lobbies SET asked = asked + 1 WHERE session_id IN (
                 SELECT session_id FROM lobbies WHERE NOT stopped AND NOT ending AND host = ANY($1)
                 ORDER BY session_id FOR NO KEY UPDATE)
             RETURNING",
            "",
            hosts as _
        );
        Ok(update.fetch_all(&mut *self.inner).await?)
    }

    pub(crate) async fn lobby_end(&mut self, session: SessionId) -> Result<()> {
        let update =
            query!("UPDATE lobbies SET ending = true, asked = asked + 1 WHERE session_id = $1", session as _);
        update.execute(&mut *self.inner).await?;
        Ok(())
    }
}
