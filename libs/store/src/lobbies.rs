//! A lobby's row, and the lease under which its keeper writes it.

use std::time::Duration;

use holdfast_machines::lobby::{Guest, Lobby, Phase};
use holdfast_protocol::{
    Name, SessionId, Timestamp,
    lobby::{Keepalive, KeepaliveCounts, KeepaliveStatus, Reconciliation},
    wolf::{Fault, FaultCode},
};
use sqlx::{FromRow, types::Json};

use crate::{Epoch, Result, Store, Tx, Write};

const MAX_GUESTS: i64 = 64;

#[derive(Clone, FromRow)]
pub struct LobbyRow {
    #[sqlx(rename = "session_id")]
    pub session: SessionId,
    pub template: Name,
    pub host: String,
    pub recipe: Vec<u8>,
    pub epoch: Epoch,
    #[sqlx(json)]
    pub state: Lobby,
    pub ending: bool,
    #[sqlx(json)]
    pub guests: Vec<Guest>,
    pub asked: i64,
    pub answered: i64,
    pub now: Timestamp,
    checked_at: Option<Timestamp>,
    vouched_until: Timestamp,
}

pub struct NewLobby<'a> {
    pub session: SessionId,
    pub template: &'a Name,
    pub host: String,
    pub recipe: Vec<u8>,
    pub state: Lobby,
    /// How long a keeper has to turn up before the status says that none has.
    pub patience: Duration,
}

impl LobbyRow {
    /// A dead keeper cannot take back its `active`, so each reader does.
    pub fn describe(&self) -> Keepalive {
        let mut lobby = self.state.clone();
        if self.vouched_until <= self.now && lobby.phase != Phase::Stopped {
            lobby.doubt(Fault::new(FaultCode::Unattended, "no keepalive-manager has confirmed this lately"));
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
        let query = sqlx::query_as("SELECT *, now() FROM lobbies WHERE session_id = ANY($1)");
        Ok(query.bind(sessions).fetch_all(&self.pool).await?)
    }

    /// Newest first, without those that are stopped.
    pub async fn lobby_list(&self, before: Option<SessionId>, limit: u32) -> Result<Vec<LobbyRow>> {
        let query = sqlx::query_as(
            "SELECT *, now() FROM lobbies WHERE NOT stopped AND session_id < $1 ORDER BY session_id DESC LIMIT $2",
        );
        let before = before.unwrap_or(SessionId::from_u128(u128::MAX));
        Ok(query.bind(before).bind(i64::from(limit)).fetch_all(&self.pool).await?)
    }

    /// Unpaged, since a host has only as many as its GPU can carry.
    pub async fn lobby_list_on(&self, hosts: &[&str]) -> Result<Vec<LobbyRow>> {
        let query = sqlx::query_as("SELECT *, now() FROM lobbies WHERE NOT stopped AND host = ANY($1)");
        Ok(query.bind(hosts).fetch_all(&self.pool).await?)
    }

    /// Those that have no keeper (true), and those whose keeper is asked to look (false).
    pub async fn lobby_list_due(&self, hosts: &[&str]) -> Result<Vec<(SessionId, bool)>> {
        let query = sqlx::query_as(
            "SELECT session_id, locked_until <= now() FROM lobbies
             WHERE NOT stopped AND host = ANY($1) AND (locked_until <= now() OR asked > answered)",
        );
        Ok(query.bind(hosts).fetch_all(&self.pool).await?)
    }

    pub async fn lobby_count(&self) -> Result<KeepaliveCounts> {
        let query = sqlx::query_as(
            "SELECT CASE WHEN status = 'active' AND vouched_until <= now() THEN 'reconnecting' ELSE status END, count(*)
             FROM lobbies WHERE NOT stopped GROUP BY 1",
        );
        let found: Vec<(KeepaliveStatus, i64)> = query.fetch_all(&self.pool).await?;
        let mut counts = KeepaliveCounts::default();
        for (status, count) in counts.by_status() {
            *count = found.iter().find(|(its, _)| *its == status).map_or(0, |(_, n)| n.cast_unsigned());
        }
        Ok(counts)
    }

    /// Takes the lease for `period` if it is free.
    pub async fn lobby_lock(&self, session: SessionId, period: Duration) -> Result<Option<LobbyRow>> {
        let query = sqlx::query_as(
            "UPDATE lobbies SET epoch = epoch + 1, locked_until = now() + make_interval(secs => $2)
             WHERE session_id = $1 AND locked_until <= now() AND NOT stopped RETURNING *, now()",
        );
        Ok(query.bind(session).bind(period.as_secs_f64()).fetch_optional(&self.pool).await?)
    }

    /// `borne_out` is how long ago Wolf agreed with the status, or `None` if it has disagreed since.
    pub async fn lobby_renew_lock(
        &self,
        session: SessionId,
        epoch: Epoch,
        period: Duration,
        borne_out: Option<Duration>,
    ) -> Result<Write> {
        let query = sqlx::query(
            "UPDATE lobbies SET locked_until = now() + make_interval(secs => $3),
                 vouched_until = now() + make_interval(secs => CASE WHEN $4 IS NULL THEN 0 ELSE $3 END),
                 checked_at = greatest(checked_at, now() - make_interval(secs => $4))
             WHERE session_id = $1 AND epoch = $2",
        );
        let query = query.bind(session).bind(epoch).bind(period.as_secs_f64());
        Ok(query.bind(borne_out.map(|age| age.as_secs_f64())).execute(&self.pool).await?.into())
    }

    /// The epoch rises, so that a renewal that was still on its way cannot take the lease back.
    pub async fn lobby_unlock(&self, session: SessionId, epoch: Epoch) -> Result<Write> {
        let query = sqlx::query(
            "UPDATE lobbies SET epoch = epoch + 1, locked_until = '-infinity' WHERE session_id = $1 AND epoch = $2",
        );
        Ok(query.bind(session).bind(epoch).execute(&self.pool).await?.into())
    }

    /// Says that the keeper has done what it could about everything that `row` was asked.
    pub async fn lobby_answer(&self, row: &LobbyRow) -> Result<Write> {
        let query = sqlx::query("UPDATE lobbies SET answered = $3 WHERE session_id = $1 AND epoch = $2");
        Ok(query.bind(row.session).bind(row.epoch).bind(row.asked).execute(&self.pool).await?.into())
    }

    /// Keeps the latest few. Superseded if the session is over.
    pub async fn lobby_add_guest(&self, session: SessionId, guest: &Guest) -> Result<Write> {
        let query = sqlx::query(
            "UPDATE lobbies SET guests = CASE WHEN guests @> $2 THEN guests
                 WHEN jsonb_array_length(guests) < $3 THEN guests || $2 ELSE (guests - 0) || $2 END
             WHERE session_id = $1 AND NOT ending",
        );
        Ok(query.bind(session).bind(Json([guest])).bind(MAX_GUESTS).execute(&self.pool).await?.into())
    }

    pub async fn reconciliation_get(&self) -> Result<Option<Reconciliation>> {
        let query = sqlx::query_scalar::<_, Option<Json<_>>>("SELECT last_reconciliation FROM deployment");
        Ok(query.fetch_one(&self.pool).await?.map(|stored| stored.0))
    }

    pub async fn reconciliation_put(&self, last: &Reconciliation) -> Result<()> {
        sqlx::query("UPDATE deployment SET last_reconciliation = $1")
            .bind(Json(last))
            .execute(&self.pool)
            .await?;
        Ok(())
    }
}

impl Tx {
    /// Superseded if another session has the lobby that this one would adopt.
    pub async fn lobby_insert(&mut self, new: NewLobby<'_>) -> Result<Write> {
        let NewLobby { session, template, host, recipe, state, patience } = new;
        let insert = sqlx::query(
            "WITH marked AS (UPDATE sessions SET has_lobby = true WHERE id = $1)
             INSERT INTO lobbies (session_id, template, host, recipe, state, status, lobby_id, vouched_until)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8) ON CONFLICT DO NOTHING",
        );
        let insert = insert.bind(session).bind(template).bind(&host).bind(recipe).bind(Json(&state));
        let insert = insert.bind(state.status()).bind(state.id()).bind(self.now + patience);
        let written = insert.execute(&mut *self.inner).await?.into();
        self.emit(session, state.keepalive_change()(state.describe(session, template, &host, self.now)));
        Ok(written)
    }

    /// Writes `next` and `row`'s recipe, if `row` still has the lease.
    pub async fn lobby_advance(&mut self, row: &LobbyRow, next: &Lobby) -> Result<Write> {
        let update = sqlx::query(
            "UPDATE lobbies SET state = $3, status = $4, lobby_id = $5, stopped = $6, recipe = $7,
                 checked_at = now(), vouched_until = locked_until
             WHERE session_id = $1 AND epoch = $2",
        );
        let update = update.bind(row.session).bind(row.epoch).bind(Json(next)).bind(next.status());
        let update = update.bind(next.id()).bind(next.phase == Phase::Stopped).bind(&row.recipe);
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

    /// Has the keepers on these hosts look at Wolf and try at once. Returns the rows as they then are.
    pub async fn lobby_ask_all(&mut self, hosts: &[&str]) -> Result<Vec<LobbyRow>> {
        // Locked in order, so that two of these cannot each wait for the other.
        let query = sqlx::query_as(
            "UPDATE lobbies SET asked = asked + 1 WHERE session_id IN (
                 SELECT session_id FROM lobbies WHERE NOT stopped AND NOT ending AND host = ANY($1)
                 ORDER BY session_id FOR NO KEY UPDATE)
             RETURNING *, now()",
        );
        Ok(query.bind(hosts).fetch_all(&mut *self.inner).await?)
    }

    pub(crate) async fn lobby_end(&mut self, session: SessionId) -> Result<()> {
        let update = sqlx::query("UPDATE lobbies SET ending = true, asked = asked + 1 WHERE session_id = $1");
        update.bind(session).execute(&mut *self.inner).await?;
        Ok(())
    }
}
