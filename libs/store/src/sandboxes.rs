//! A sandbox's row, and the lock under which its state is written.

mod ledger;
mod placement;

use std::time::Duration;

use holdfast_machines::sandbox::{Request, Sandbox, Transition};
use holdfast_protocol::{Name, SessionId, Timestamp, sandbox::Completion, to_json};
use sqlx::{FromRow, Row, postgres::PgRow, types::Json};

use crate::{Epoch, RequestId, Result, Store, Tx, Write};

/// The row, with all that Postgres knows for its next step, as of one moment.
#[derive(Clone)]
pub struct SandboxRow {
    pub session: SessionId,
    pub tenant: Name,
    pub user: Name,
    pub client_type: Option<Name>,
    pub template: Name,
    pub provider: String,
    /// Its container engine, once it has been placed.
    pub engine: Option<String>,
    pub token: String,
    /// Its present instance was made without the password that its template sets for the agent.
    pub has_own_password: bool,
    pub epoch: Epoch,
    pub locked: bool,
    pub state: Sandbox,
    pub due_at: Option<Timestamp>,
    /// The oldest with no answer.
    pub request: Option<(RequestId, Request)>,
    /// Of that request.
    pub traceparent: Option<String>,
    pub status_since: Timestamp,
    pub holds: Vec<(String, Timestamp)>,
    pub completion: Option<Completion>,
    pub now: Timestamp,
}

macro_rules! select_sandboxes {
    ($rest:literal) => {
        concat!(
            "SELECT b.*, b.locked_until > now() AS locked, now(), s.tenant, s.user_name, s.client_type,
                 EXISTS (SELECT FROM own_agent_passwords
                         WHERE session_id = b.session_id AND instance = b.instance) AS has_own_password,
                 (SELECT jsonb_build_array(id, request, traceparent) FROM sandbox_requests
                  WHERE session_id = b.session_id AND answer IS NULL ORDER BY id LIMIT 1) AS request,
                 (SELECT coalesce(jsonb_agg(jsonb_build_array(name, until) ORDER BY name), '[]') FROM holds
                  WHERE session_id = b.session_id) AS holds
             FROM sandboxes b JOIN sessions s ON s.id = b.session_id ",
            $rest
        )
    };
}

impl FromRow<'_, PgRow> for SandboxRow {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        let request: Option<Json<(i64, Request, Option<String>)>> = row.try_get("request")?;
        let completion = row.try_get::<Option<&str>, _>("completion")?.map(serde_json::from_str).transpose();
        Ok(Self {
            session: row.try_get("session_id")?,
            tenant: row.try_get("tenant")?,
            user: row.try_get("user_name")?,
            client_type: row.try_get("client_type")?,
            template: row.try_get("template")?,
            provider: row.try_get("provider")?,
            engine: row.try_get("engine")?,
            token: row.try_get("token")?,
            has_own_password: row.try_get("has_own_password")?,
            epoch: row.try_get("epoch")?,
            locked: row.try_get("locked")?,
            state: row.try_get::<Json<_>, _>("state")?.0,
            due_at: row.try_get("due_at")?,
            request: request.as_ref().map(|Json((id, request, _))| (RequestId(*id), *request)),
            traceparent: request.and_then(|Json((.., traceparent))| traceparent),
            status_since: row.try_get("status_since")?,
            holds: row.try_get::<Json<_>, _>("holds")?.0,
            completion: completion.map_err(|error| sqlx::Error::Decode(error.into()))?,
            now: row.try_get("now")?,
        })
    }
}

impl Store {
    pub async fn deployment_id(&self) -> Result<String> {
        Ok(sqlx::query_scalar("SELECT id FROM deployment").fetch_one(&self.pool).await?)
    }

    #[tracing::instrument(name = "postgres sandbox_get", skip_all, fields(otel.kind = "client"))]
    pub async fn sandbox_get(&self, session: SessionId) -> Result<Option<SandboxRow>> {
        let query = sqlx::query_as(select_sandboxes!("WHERE b.session_id = $1"));
        Ok(query.bind(session).fetch_optional(&self.pool).await?)
    }

    pub async fn sandbox_get_many(&self, sessions: &[SessionId]) -> Result<Vec<SandboxRow>> {
        let query = sqlx::query_as(select_sandboxes!("WHERE b.session_id = ANY($1)"));
        Ok(query.bind(sessions).fetch_all(&self.pool).await?)
    }

    /// Those that are neither paused nor stopped, in order of id.
    pub async fn sandbox_list_awake(&self, after: Option<SessionId>, limit: u32) -> Result<Vec<SessionId>> {
        let query = sqlx::query_scalar(
            "SELECT session_id FROM sandboxes WHERE status NOT IN ('paused', 'stopped') AND session_id > $1
             ORDER BY session_id LIMIT $2",
        );
        Ok(query
            .bind(after.unwrap_or(SessionId::from_u128(0)))
            .bind(i64::from(limit))
            .fetch_all(&self.pool)
            .await?)
    }

    pub async fn sandbox_list_running(&self, templates: &[&str]) -> Result<Vec<SandboxRow>> {
        let query = sqlx::query_as(select_sandboxes!("WHERE b.status = 'running' AND b.template = ANY($1)"));
        Ok(query.bind(templates).fetch_all(&self.pool).await?)
    }

    /// Unlocked, and past their deadline. Those longest overdue come first.
    pub async fn sandbox_list_due(&self, limit: u32) -> Result<Vec<SessionId>> {
        let query = sqlx::query_scalar(
            "SELECT session_id FROM sandboxes WHERE due_at <= now() AND locked_until <= now() ORDER BY due_at LIMIT $1",
        );
        Ok(query.bind(i64::from(limit)).fetch_all(&self.pool).await?)
    }

    /// Unlocked, with a request that has no answer.
    pub async fn sandbox_list_asked(&self, limit: u32) -> Result<Vec<SessionId>> {
        let query = sqlx::query_scalar(
            "SELECT session_id FROM sandbox_requests JOIN sandboxes USING (session_id)
             WHERE answer IS NULL AND locked_until <= now() GROUP BY session_id ORDER BY min(id) LIMIT $1",
        );
        Ok(query.bind(i64::from(limit)).fetch_all(&self.pool).await?)
    }

    /// Sets [`SandboxRow::has_own_password`], unless `instance` is no longer the sandbox's.
    pub async fn sandbox_note_own_password(&self, session: SessionId, instance: &str) -> Result<()> {
        let upsert = sqlx::query(
            "INSERT INTO own_agent_passwords SELECT session_id, instance FROM sandboxes
             WHERE session_id = $1 AND instance = $2 ON CONFLICT (session_id) DO UPDATE SET instance = $2",
        );
        upsert.bind(session).bind(instance).execute(&self.pool).await?;
        Ok(())
    }

    /// Takes the lock for `period` if it is free, and returns the epoch that goes with it.
    pub async fn sandbox_lock(&self, session: SessionId, period: Duration) -> Result<Option<Epoch>> {
        let query = sqlx::query_scalar(
            "UPDATE sandboxes SET epoch = epoch + 1, locked_until = now() + make_interval(secs => $2), due_at = now()
             WHERE session_id = $1 AND locked_until <= now() RETURNING epoch",
        );
        Ok(query.bind(session).bind(period.as_secs_f64()).fetch_optional(&self.pool).await?)
    }

    pub async fn sandbox_renew_lock(
        &self,
        session: SessionId,
        epoch: Epoch,
        period: Duration,
    ) -> Result<Write> {
        let query = sqlx::query(
            "UPDATE sandboxes SET locked_until = now() + make_interval(secs => $3) WHERE session_id = $1 AND epoch = $2",
        );
        Ok(query.bind(session).bind(epoch).bind(period.as_secs_f64()).execute(&self.pool).await?.into())
    }

    /// Sets the next deadline, and frees the lock if `epoch` had it. The epoch rises, so that a renewal
    /// that was still on its way cannot take the lock back.
    pub async fn sandbox_release_lock(
        &self,
        session: SessionId,
        epoch: Epoch,
        due_at: Option<Timestamp>,
    ) -> Result<Write> {
        let query = sqlx::query(
            "UPDATE sandboxes SET epoch = epoch + 1, locked_until = '-infinity', due_at = $3
             WHERE session_id = $1 AND epoch = $2",
        );
        Ok(query.bind(session).bind(epoch).bind(due_at).execute(&self.pool).await?.into())
    }
}

impl Tx {
    pub async fn sandbox_insert(
        &mut self,
        session: SessionId,
        template: &Name,
        provider: &str,
    ) -> Result<()> {
        let state = Sandbox::new();
        let described = state.describe(session);
        let insert = sqlx::query(
            "INSERT INTO sandboxes (session_id, template, provider, state, status, instance, due_at)
             VALUES ($1, $2, $3, $4, $5, $6, now())",
        );
        let insert = insert.bind(session).bind(template).bind(provider).bind(Json(&state));
        insert.bind(described.status).bind(&described.sandbox_id).execute(&mut *self.inner).await?;
        self.emit(session, described.into());
        Ok(())
    }

    /// Writes what follows from `row`, if it still has the epoch and the instance that it was read with.
    pub async fn sandbox_advance(&mut self, row: &SandboxRow, transition: &Transition) -> Result<Write> {
        let Transition { sandbox, answer } = transition;
        let instance = |state: &Sandbox| state.instance().map(|serial| serial.name(row.session));
        let update = sqlx::query(
            "UPDATE sandboxes SET status_since = CASE WHEN status = $5 THEN status_since ELSE now() END,
                 state = $4, status = $5, instance = $6
             WHERE session_id = $1 AND epoch = $2 AND instance IS NOT DISTINCT FROM $3",
        );
        let update = update.bind(row.session).bind(row.epoch).bind(instance(&row.state));
        let update = update.bind(Json(sandbox)).bind(sandbox.status()).bind(instance(sandbox));
        if Write::from(update.execute(&mut *self.inner).await?) == Write::Superseded {
            return Ok(Write::Superseded);
        }
        if let (Some(answer), Some((id, _))) = (answer, row.request) {
            self.request_answer(id, answer).await?;
        }
        if let Some(change) = transition.change(&row.state, row.session) {
            self.emit(row.session, change);
        }
        Ok(Write::Done)
    }

    /// A repeat of the last completion, under another call id, changes nothing.
    pub async fn sandbox_set_completion(
        &mut self,
        session: SessionId,
        completion: &Completion,
    ) -> Result<Write> {
        let update = sqlx::query(
            "UPDATE sandboxes SET completion = $2, completion_id = $3 WHERE session_id = $1 AND completion_id IS DISTINCT FROM $3",
        );
        Ok(update
            .bind(session)
            .bind(to_json(completion))
            .bind(&completion.completion_id)
            .execute(&mut *self.inner)
            .await?
            .into())
    }
}
