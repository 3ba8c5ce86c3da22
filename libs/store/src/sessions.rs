pub(crate) mod list;

use std::time::Duration;

use holdfast_machines::{
    sandbox::Request,
    session::{Input, Policy, State},
};
use holdfast_protocol::{
    EndReason, Name, SessionId, SessionStatus, Timestamp,
    api::Session,
    lobby::Keepalive,
    sandbox::{ChangeCause, Sandbox},
    task::TaskCode,
};
use sqlx::{query, query_as, query_scalar};

use crate::{Epoch, PRUNE_BATCH, Result, SetupRow, Store, Tx, Write};

#[derive(Clone, Debug)]
pub struct SessionRow {
    pub id: SessionId,
    pub tenant: Name,
    pub user: Name,
    pub client_type: Option<Name>,
    pub end_when_gone: bool,
    pub has_sandbox: bool,
    pub has_lobby: bool,
    /// Its tenant has a limit on links. Never set in a list.
    pub counts_links: bool,
    pub created_at: Timestamp,
    pub state: State,
    epoch: Epoch,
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

/// A row as Postgres has it.
#[derive(sqlx::FromRow)]
struct Record {
    id: SessionId,
    tenant: Name,
    user_name: Name,
    client_type: Option<Name>,
    end_when_gone: bool,
    has_sandbox: bool,
    has_lobby: bool,
    #[sqlx(default)]
    counts_links: bool,
    created_at: Timestamp,
    status: SessionStatus,
    grace_until: Option<Timestamp>,
    ended_at: Option<Timestamp>,
    end_reason: Option<EndReason>,
    epoch: i64,
}

impl Record {
    fn into_row(self) -> sqlx::Result<SessionRow> {
        let state = match (self.status, self.grace_until, self.ended_at, self.end_reason) {
            (SessionStatus::Active, ..) => State::Active,
            (SessionStatus::Grace, Some(until), ..) => State::Grace { until },
            (SessionStatus::Ended, _, Some(at), Some(reason)) => State::Ended { at, reason },
            (SessionStatus::Deleted, _, Some(at), _) => State::Deleted { at },
            _ => return Err(sqlx::Error::Decode("a session lacks a column that its status needs".into())),
        };
        let Self {
            id,
            tenant,
            user_name: user,
            client_type,
            end_when_gone,
            has_sandbox,
            has_lobby,
            counts_links,
            created_at,
            ..
        } = self;
        let epoch = Epoch(self.epoch);
        Ok(SessionRow {
            id,
            tenant,
            user,
            client_type,
            end_when_gone,
            has_sandbox,
            has_lobby,
            counts_links,
            created_at,
            state,
            epoch,
        })
    }
}

/// A query for [`SessionRow`]s, from the text before its columns, the text after them, and its arguments.
macro_rules! query_sessions {
    ($before:literal, $after:literal $(, $argument:expr)*) => {
        query_as!(
            Record,
            $before + r#" s.id AS "id: _", s.tenant AS "tenant: _", s.user_name AS "user_name: _",
                s.client_type AS "client_type: _", s.end_when_gone, s.has_sandbox, s.has_lobby, s.created_at,
                s.status AS "status: _", s.grace_until, s.ended_at, s.end_reason AS "end_reason: _", s.epoch,
                EXISTS (SELECT FROM tenants WHERE name = s.tenant AND (policy -> 'limits') || (policy -> 'user_limits') ? 'links')
                    AS "counts_links!" "# + $after
            $(, $argument)*
        )
        .try_map(Record::into_row)
    };
}

impl SessionRow {
    pub fn describe(self, sandbox: Option<Sandbox>, lobby: Option<Keepalive>, setup: SetupRow) -> Session {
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
            counts_links: _,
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
            metadata: setup.metadata,
            env: setup.env,
            secret_names: setup.secrets.into_keys().collect(),
            repo: setup.repo,
        }
    }
}

impl Store {
    #[tracing::instrument(name = "postgres session_get", skip_all, fields(otel.kind = "client"))]
    pub async fn session_get(&self, id: SessionId) -> Result<Option<SessionRow>> {
        let select = query_sessions!("SELECT", "FROM sessions s WHERE id = $1", id as _);
        Ok(select.fetch_optional(&self.pool).await?)
    }

    /// The session that a user knows by `alias`, unless it is over.
    pub async fn session_get_by_alias(
        &self,
        (tenant, user): (&Name, &Name),
        alias: &str,
    ) -> Result<Option<SessionRow>> {
        let select = query_sessions!(
            "SELECT",
            "FROM session_aliases a JOIN sessions s ON s.id = a.session_id
             WHERE a.tenant = $1 AND a.user_name = $2 AND a.alias = $3 AND s.ended_at IS NULL",
            tenant.as_str(),
            user.as_str(),
            alias
        );
        Ok(select.fetch_optional(&self.pool).await?)
    }

    pub async fn session_list_past_grace(&self, limit: u32) -> Result<Vec<SessionRow>> {
        let select = query_sessions!(
            "SELECT",
            "FROM sessions s WHERE grace_until <= now() ORDER BY grace_until LIMIT $1",
            i64::from(limit)
        );
        Ok(select.fetch_all(&self.pool).await?)
    }

    /// Removes sessions that ended long ago, with their links. True if more may be left.
    pub async fn session_prune(&self, older_than: Duration) -> Result<bool> {
        let delete = query!(
            "DELETE FROM sessions WHERE id IN (
                 SELECT id FROM sessions WHERE ended_at < now() - make_interval(secs => $1)
                     AND NOT EXISTS (SELECT FROM archive_sizes WHERE session_id = id AND bytes > 0)
                 LIMIT $2 FOR UPDATE SKIP LOCKED)",
            older_than.as_secs_f64(),
            PRUNE_BATCH,
        );
        self.prune(delete).await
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
        let insert = query_sessions!(
            "INSERT INTO sessions AS s (id, tenant, user_name, client_type, end_when_gone, created_at,
                 status, grace_until, has_sandbox)
             VALUES ($1, $2, $3, $4, $5, now(), $6, $7, $8) RETURNING",
            "",
            id as _,
            tenant.as_str(),
            user.as_str(),
            client_type as _,
            policy.end_when_gone,
            status as _,
            grace_until,
            has_sandbox
        );
        Ok(insert.fetch_one(&mut *self.inner).await?)
    }

    /// The session that a user knows by `alias`. If there is none, or it is over, one is made as `fresh`.
    pub async fn session_by_alias(
        &mut self,
        (tenant, user): (&Name, &Name),
        alias: &str,
        client_type: &str,
        fresh: SessionId,
    ) -> Result<SessionId> {
        let upsert = query_scalar!(
            r#"INSERT INTO session_aliases AS a (tenant, user_name, alias, session_id) VALUES ($1, $2, $3, $4)
               ON CONFLICT (tenant, user_name, alias) DO UPDATE SET session_id = CASE
                   WHEN EXISTS (SELECT FROM sessions WHERE id = a.session_id AND ended_at IS NOT NULL) THEN $4
                   ELSE a.session_id END
               RETURNING session_id AS "session: SessionId""#,
            tenant.as_str(),
            user.as_str(),
            alias,
            fresh as _,
        );
        let id = upsert.fetch_one(&mut *self.inner).await?;
        if id == fresh {
            let policy = Policy { end_when_gone: false, grace: Duration::ZERO };
            self.session_insert(id, (tenant, user), client_type.parse().ok().as_ref(), policy, false).await?;
        }
        Ok(id)
    }

    /// Locks in order of id, so that two transactions cannot each wait for the other.
    pub async fn session_lock(&mut self, ids: &[SessionId]) -> Result<Vec<SessionRow>> {
        let select = query_sessions!(
            "SELECT",
            "FROM sessions s WHERE id = ANY($1) ORDER BY id FOR NO KEY UPDATE",
            ids as _
        );
        Ok(select.fetch_all(&mut *self.inner).await?)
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
        let update = query!(
            "UPDATE sessions SET epoch = epoch + 1, status = $3, grace_until = $4, ended_at = $5,
                 end_reason = $6
             WHERE id = $1 AND epoch = $2",
            row.id as _,
            row.epoch.0,
            status as _,
            grace_until,
            ended_at,
            end_reason as _,
        );
        if Write::from(update.execute(&mut *self.inner).await?) == Write::Superseded {
            return Ok(Write::Superseded);
        }
        if let Some(change) = change {
            self.emit(row.id, change);
        }
        if state.is_over() && !row.state.is_over() {
            // Before its tasks, as a driver takes them.
            self.sandbox_lock(row.id).await?;
            self.task_cancel_all(row.id, TaskCode::SessionEnded, None).await?;
            self.app_stop_all(row.id).await?;
            if row.has_lobby {
                self.lobby_end(row.id).await?;
            }
            self.request_insert(row.id, Request::End, ChangeCause::SessionEnded).await?;
            self.secret_delete_all(row.id).await?;
        }
        Ok(Write::Done)
    }
}
