use std::time::Duration;

use holdfast_machines::{
    sandbox::Request,
    session::{Input, Policy, State},
};
use holdfast_protocol::{
    EndReason, Name, SessionId, SessionStatus, Timestamp, api::Session, lobby::Keepalive, sandbox::Sandbox,
};
use sqlx::{FromRow, Row, postgres::PgRow};

use crate::{Epoch, Result, Store, Tx, Write};

#[derive(Clone, Debug)]
pub struct SessionRow {
    pub id: SessionId,
    pub tenant: Name,
    pub user: Name,
    pub client_type: Option<Name>,
    pub end_when_gone: bool,
    pub has_sandbox: bool,
    pub has_lobby: bool,
    pub created_at: Timestamp,
    pub state: State,
    epoch: Epoch,
}

/// `None` matches any.
#[derive(Clone, Debug)]
pub struct SessionFilter {
    pub tenant: Option<Name>,
    pub user: Option<Name>,
    pub search: Option<Name>,
    pub status: Option<SessionStatus>,
}

/// A state as `status`, `grace_until`, `ended_at` and `end_reason`.
fn columns(state: State) -> (SessionStatus, Option<Timestamp>, Option<Timestamp>, Option<EndReason>) {
    match state {
        State::Active => (SessionStatus::Active, None, None, None),
        State::Grace { until } => (SessionStatus::Grace, Some(until), None, None),
        State::Ended { at, reason } => (SessionStatus::Ended, None, Some(at), Some(reason)),
        State::Deleted { at } => (SessionStatus::Deleted, None, Some(at), Some(EndReason::Deleted)),
    }
}

impl FromRow<'_, PgRow> for SessionRow {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        let state = match row.try_get("status")? {
            SessionStatus::Active => State::Active,
            SessionStatus::Grace => State::Grace { until: row.try_get("grace_until")? },
            SessionStatus::Ended => {
                State::Ended { at: row.try_get("ended_at")?, reason: row.try_get("end_reason")? }
            }
            SessionStatus::Deleted => State::Deleted { at: row.try_get("ended_at")? },
        };
        Ok(Self {
            id: row.try_get("id")?,
            tenant: row.try_get("tenant")?,
            user: row.try_get("user_name")?,
            client_type: row.try_get("client_type")?,
            end_when_gone: row.try_get("end_when_gone")?,
            has_sandbox: row.try_get("has_sandbox")?,
            has_lobby: row.try_get("has_lobby")?,
            created_at: row.try_get("created_at")?,
            state,
            epoch: row.try_get("epoch")?,
        })
    }
}

impl SessionRow {
    pub fn describe(self, sandbox: Option<Sandbox>, lobby: Option<Keepalive>) -> Session {
        let SessionRow {
            id,
            tenant,
            user,
            client_type,
            end_when_gone,
            created_at,
            state,
            epoch: _,
            has_sandbox: _,
            has_lobby: _,
        } = self;
        let (status, grace_until, ended_at, end_reason) = columns(state);
        Session {
            id,
            tenant,
            user,
            client_type,
            end_when_gone,
            status,
            created_at,
            grace_until,
            ended_at,
            end_reason,
            sandbox,
            lobby,
        }
    }
}

impl Store {
    #[tracing::instrument(name = "postgres session_get", skip_all, fields(otel.kind = "client"))]
    pub async fn session_get(&self, id: SessionId) -> Result<Option<SessionRow>> {
        Ok(sqlx::query_as("SELECT * FROM sessions WHERE id = $1").bind(id).fetch_optional(&self.pool).await?)
    }

    /// The session that a user knows by `alias`, unless it is over.
    pub async fn session_get_by_alias(
        &self,
        (tenant, user): (&Name, &Name),
        alias: &str,
    ) -> Result<Option<SessionRow>> {
        let query = sqlx::query_as(
            "SELECT s.* FROM session_aliases a JOIN sessions s ON s.id = a.session_id
             WHERE a.tenant = $1 AND a.user_name = $2 AND a.alias = $3 AND s.ended_at IS NULL",
        );
        Ok(query.bind(tenant).bind(user).bind(alias).fetch_optional(&self.pool).await?)
    }

    /// Newest first, without the deleted.
    pub async fn session_list(
        &self,
        filter: &SessionFilter,
        before: Option<SessionId>,
        limit: u32,
    ) -> Result<Vec<SessionRow>> {
        // Built up, because `$1 IS NULL OR …` would keep a cached plan from using the indexes.
        let mut query = sqlx::QueryBuilder::new("SELECT * FROM sessions WHERE status <> 'deleted'");
        if let Some(tenant) = &filter.tenant {
            query.push(" AND tenant = ").push_bind(tenant);
        }
        if let Some(user) = &filter.user {
            query.push(" AND user_name = ").push_bind(user);
        }
        if let Some(status) = filter.status {
            query.push(" AND status = ").push_bind(status);
        }
        if let Some(text) = filter.search.as_ref().map(|text| text.as_str().trim()) {
            match text.parse::<SessionId>() {
                Ok(id) => query.push(" AND id = ").push_bind(id),
                Err(_) => query
                    .push(" AND strpos(lower(user_name || chr(10) || tenant), lower(")
                    .push_bind(text)
                    .push(")) > 0"),
            };
        }
        if let Some(before) = before {
            query.push(" AND id < ").push_bind(before);
        }
        query.push(" ORDER BY id DESC LIMIT ").push_bind(i64::from(limit));
        Ok(query.build_query_as().fetch_all(&self.pool).await?)
    }

    pub async fn session_list_past_grace(&self, limit: u32) -> Result<Vec<SessionRow>> {
        let query =
            sqlx::query_as("SELECT * FROM sessions WHERE grace_until <= now() ORDER BY grace_until LIMIT $1");
        Ok(query.bind(i64::from(limit)).fetch_all(&self.pool).await?)
    }

    /// Removes sessions that ended long ago, with their links. True if more may be left.
    pub async fn session_prune(&self, older_than: Duration) -> Result<bool> {
        let statement = "DELETE FROM sessions WHERE id IN (
            SELECT id FROM sessions WHERE ended_at < now() - make_interval(secs => $1)
            LIMIT $2 FOR UPDATE SKIP LOCKED)";
        self.prune(statement, older_than).await
    }
}

impl Tx {
    pub async fn session_insert(
        &mut self,
        id: SessionId,
        (tenant, user): (&Name, &Name),
        client_type: Option<&Name>,
        policy: Policy,
        has_sandbox: bool,
    ) -> Result<SessionRow> {
        let (status, grace_until, ..) = columns(State::new(policy, self.now));
        let insert = sqlx::query_as(
            "INSERT INTO sessions (id, tenant, user_name, client_type, end_when_gone, created_at, status, grace_until,
                 has_sandbox)
             VALUES ($1, $2, $3, $4, $5, now(), $6, $7, $8) RETURNING *",
        );
        let insert = insert.bind(id).bind(tenant).bind(user).bind(client_type).bind(policy.end_when_gone);
        Ok(insert.bind(status).bind(grace_until).bind(has_sandbox).fetch_one(&mut *self.inner).await?)
    }

    /// The session that a user knows by `alias`. If there is none, or it is over, one is made.
    pub async fn session_by_alias(
        &mut self,
        (tenant, user): (&Name, &Name),
        alias: &str,
        client_type: &str,
    ) -> Result<SessionId> {
        let fresh = SessionId::generate();
        let upsert = sqlx::query_scalar(
            "INSERT INTO session_aliases AS a (tenant, user_name, alias, session_id) VALUES ($1, $2, $3, $4)
             ON CONFLICT (tenant, user_name, alias) DO UPDATE SET session_id = CASE
                 WHEN EXISTS (SELECT FROM sessions WHERE id = a.session_id AND ended_at IS NOT NULL) THEN $4 ELSE a.session_id END
             RETURNING session_id",
        );
        let id = upsert.bind(tenant).bind(user).bind(alias).bind(fresh).fetch_one(&mut *self.inner).await?;
        if id == fresh {
            let policy = Policy { end_when_gone: false, grace: Duration::ZERO };
            self.session_insert(id, (tenant, user), client_type.parse().ok().as_ref(), policy, false).await?;
        }
        Ok(id)
    }

    /// Locks in order of id, so that two transactions cannot each wait for the other.
    pub async fn session_lock(&mut self, ids: &[SessionId]) -> Result<Vec<SessionRow>> {
        let query = sqlx::query_as("SELECT * FROM sessions WHERE id = ANY($1) ORDER BY id FOR NO KEY UPDATE");
        Ok(query.bind(ids).fetch_all(&mut *self.inner).await?)
    }

    /// Puts `input` to the session's state machine, and writes the result if the row is still as it was read.
    pub async fn session_advance(
        &mut self,
        row: &SessionRow,
        input: Input,
        grace: Duration,
    ) -> Result<Write> {
        let policy = Policy { end_when_gone: row.end_when_gone, grace };
        let (state, change) = row.state.handle(input, policy, self.now);
        if state == row.state {
            return Ok(Write::Done);
        }
        let (status, grace_until, ended_at, end_reason) = columns(state);
        let update = sqlx::query(
            "UPDATE sessions SET epoch = epoch + 1, status = $3, grace_until = $4, ended_at = $5, end_reason = $6
             WHERE id = $1 AND epoch = $2",
        );
        let update = update
            .bind(row.id)
            .bind(row.epoch)
            .bind(status)
            .bind(grace_until)
            .bind(ended_at)
            .bind(end_reason);
        if Write::from(update.execute(&mut *self.inner).await?) == Write::Superseded {
            return Ok(Write::Superseded);
        }
        if let Some(change) = change {
            self.emit(row.id, change);
        }
        if state.is_over() && !row.state.is_over() {
            self.task_cancel_all(row.id).await?;
            self.app_stop_all(row.id).await?;
            if row.has_lobby {
                self.lobby_end(row.id).await?;
            }
            self.request_insert(row.id, Request::End).await?;
        }
        Ok(Write::Done)
    }
}
