//! A sandbox's row, whose state is written under the lease of a [`crate::SandboxKey`].

mod ledger;
mod placement;

use holdfast_machines::sandbox::{Origin, Request, Sandbox, Transition};
use holdfast_protocol::{
    Change, Name, SessionId, Timestamp,
    sandbox::{Completion, SandboxExit},
    to_json,
};
use sqlx::{query, query_scalar, types::Json};

use crate::{Epoch, RequestId, Result, RunningCommand, Store, Tx, Write};

/// How much of a dead sandbox's output its event has.
const EXIT_EVENT_BYTES: usize = 2048;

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
    pub guest_key: String,
    /// Its present instance was made without the password that its template sets for the agent.
    pub has_own_password: bool,
    pub epoch: Epoch,
    pub is_leased: bool,
    pub state: Sandbox,
    pub due_at: Option<Timestamp>,
    /// The oldest with no answer.
    pub request: Option<(RequestId, Request)>,
    /// Of that request.
    pub traceparent: Option<String>,
    /// Of that request too.
    pub origin: Option<Origin>,
    /// Oldest first.
    pub commands: Vec<RunningCommand>,
    pub status_since: Timestamp,
    pub holds: Vec<(String, Timestamp)>,
    pub completion: Option<Completion>,
    pub now: Timestamp,
}

/// A query for [`SandboxRow`]s, from the rest of its text and its arguments.
macro_rules! select_sandboxes {
    ($rest:literal $(, $argument:expr)*) => {
        query!(
            r#"SELECT b.session_id AS "session: SessionId", s.tenant AS "tenant: Name", s.user_name AS "user: Name",
                   s.client_type AS "client_type: Name", b.template AS "template: Name", b.provider, b.engine, b.token,
                   b.epoch, b.locked_until > now() AS "is_leased!", b.state AS "state: Json<Sandbox>", b.due_at,
                   b.status_since, b.completion, now() AS "now!",
                   EXISTS (SELECT FROM own_agent_passwords
                           WHERE session_id = b.session_id AND instance = b.instance) AS "has_own_password!",
                   (SELECT jsonb_build_array(id, request, traceparent, origin) FROM sandbox_requests
                    WHERE session_id = b.session_id AND answer IS NULL ORDER BY id LIMIT 1)
                       AS "request: Json<(i64, Request, Option<String>, Option<Origin>)>",
                   (SELECT encode(sha256(convert_to(guest_secret || b.session_id, 'UTF8')), 'hex') FROM deployment)
                       AS "guest_key!",
                   (SELECT coalesce(jsonb_agg(jsonb_build_array(id, boot, tty, hold, started_at) ORDER BY id), '[]')
                    FROM commands WHERE session_id = b.session_id AND status = 'running')
                       AS "commands!: Json<Vec<RunningCommand>>",
                   (SELECT coalesce(jsonb_agg(jsonb_build_array(name, until) ORDER BY name), '[]') FROM holds
                    WHERE session_id = b.session_id) AS "holds!: Json<Vec<(String, Timestamp)>>"
               FROM sandboxes b JOIN sessions s ON s.id = b.session_id "# + $rest
            $(, $argument)*
        )
        .try_map(|row| {
            let completion = row.completion.as_deref().map(serde_json::from_str).transpose();
            Ok(SandboxRow {
                session: row.session,
                tenant: row.tenant,
                user: row.user,
                client_type: row.client_type,
                template: row.template,
                provider: row.provider,
                engine: row.engine,
                token: row.token,
                guest_key: row.guest_key,
                has_own_password: row.has_own_password,
                epoch: Epoch(row.epoch),
                is_leased: row.is_leased,
                state: row.state.0,
                due_at: row.due_at,
                request: row.request.as_ref().map(|Json((id, request, ..))| (RequestId(*id), *request)),
                traceparent: row.request.as_ref().and_then(|Json((.., traceparent, _))| traceparent.clone()),
                origin: row.request.and_then(|Json((.., origin))| origin),
                commands: row.commands.0,
                status_since: row.status_since,
                holds: row.holds.0,
                completion: completion.map_err(|error| sqlx::Error::Decode(error.into()))?,
                now: row.now,
            })
        })
    };
}

impl Store {
    pub async fn deployment_id(&self) -> Result<String> {
        Ok(query_scalar!("SELECT id FROM deployment").fetch_one(&self.pool).await?)
    }

    #[tracing::instrument(name = "postgres sandbox_get", skip_all, fields(otel.kind = "client"))]
    pub async fn sandbox_get(&self, session: SessionId) -> Result<Option<SandboxRow>> {
        Ok(select_sandboxes!("WHERE b.session_id = $1", session as _).fetch_optional(&self.pool).await?)
    }

    pub async fn sandbox_get_many(&self, sessions: &[SessionId]) -> Result<Vec<SandboxRow>> {
        Ok(select_sandboxes!("WHERE b.session_id = ANY($1)", sessions as _).fetch_all(&self.pool).await?)
    }

    /// Those that are neither paused nor stopped, in order of id.
    pub async fn sandbox_list_awake(&self, after: Option<SessionId>, limit: u32) -> Result<Vec<SessionId>> {
        let select = query_scalar!(
            r#"SELECT session_id AS "session: SessionId" FROM sandboxes
               WHERE status NOT IN ('paused', 'stopped') AND session_id > $1 ORDER BY session_id LIMIT $2"#,
            after.unwrap_or(SessionId::from_u128(0)) as _,
            i64::from(limit),
        );
        Ok(select.fetch_all(&self.pool).await?)
    }

    pub async fn sandbox_list_running(&self, templates: &[&str]) -> Result<Vec<SandboxRow>> {
        let select = select_sandboxes!("WHERE b.status = 'running' AND b.template = ANY($1)", templates as _);
        Ok(select.fetch_all(&self.pool).await?)
    }

    /// Not leased, and past their deadline. They come round by tenant, each one's longest overdue first.
    pub async fn sandbox_list_due(&self, limit: u32) -> Result<Vec<SessionId>> {
        let select = query_scalar!(
            r#"SELECT session_id AS "session: SessionId" FROM sandboxes JOIN sessions s ON s.id = session_id
               WHERE due_at <= now() AND locked_until <= now()
               ORDER BY row_number() OVER (PARTITION BY tenant ORDER BY due_at), due_at LIMIT $1"#,
            i64::from(limit),
        );
        Ok(select.fetch_all(&self.pool).await?)
    }

    /// Not leased, and with someone waiting for them: they have a request with no answer, or are to start.
    ///
    /// They come round by tenant and by user. With those that are leased, a tenant has at most `per_tenant`.
    pub async fn sandbox_list_asked(&self, limit: u32, per_tenant: u32) -> Result<Vec<SessionId>> {
        let select = query_scalar!(
            r#"WITH asked AS (
                   SELECT session_id, min(id) AS first FROM (
                       SELECT session_id, id FROM sandbox_requests WHERE answer IS NULL
                       UNION ALL SELECT session_id, NULL FROM sandboxes WHERE due_at <= now() AND status = 'starting') wanted
                   GROUP BY session_id),
               by_user AS (
                   SELECT session_id, tenant, first, locked_until > now() AS is_leased,
                       row_number() OVER (PARTITION BY tenant, user_name ORDER BY locked_until > now() DESC, first, session_id) AS turn
                   FROM asked JOIN sandboxes USING (session_id) JOIN sessions s ON s.id = session_id),
               by_tenant AS (
                   SELECT session_id, first, is_leased,
                       row_number() OVER (PARTITION BY tenant ORDER BY is_leased DESC, turn, first) AS turn FROM by_user)
               SELECT session_id AS "session!: SessionId" FROM by_tenant WHERE NOT is_leased AND turn <= $2 ORDER BY turn, first LIMIT $1"#,
            i64::from(limit),
            i64::from(per_tenant),
        );
        Ok(select.fetch_all(&self.pool).await?)
    }

    pub async fn sandbox_get_exit(&self, session: SessionId) -> Result<Option<SandboxExit>> {
        let select = query_scalar!("SELECT exit FROM sandbox_exits WHERE session_id = $1", session as _);
        Ok(select.fetch_optional(&self.pool).await?.as_deref().map(serde_json::from_str).transpose()?)
    }

    /// Sets [`SandboxRow::has_own_password`], unless `instance` is no longer the sandbox's.
    pub async fn sandbox_note_own_password(&self, session: SessionId, instance: &str) -> Result<()> {
        let upsert = query!(
            "INSERT INTO own_agent_passwords SELECT session_id, instance FROM sandboxes
             WHERE session_id = $1 AND instance = $2 ON CONFLICT (session_id) DO UPDATE SET instance = $2",
            session as _,
            instance,
        );
        upsert.execute(&self.pool).await?;
        Ok(())
    }
}

impl Tx {
    /// Holds the row until the transaction ends. False if there is none.
    pub async fn sandbox_lock(&mut self, session: SessionId) -> Result<bool> {
        let lock = query!("SELECT FROM sandboxes WHERE session_id = $1 FOR NO KEY UPDATE", session as _);
        Ok(lock.fetch_optional(&mut *self.inner).await?.is_some())
    }

    pub async fn sandbox_insert(
        &mut self,
        session: SessionId,
        template: &Name,
        provider: &str,
        by: &Name,
    ) -> Result<()> {
        let state = Sandbox::created_by(by);
        let described = state.describe(session);
        let insert = query!(
            "INSERT INTO sandboxes (session_id, template, provider, state, status, instance, due_at)
             VALUES ($1, $2, $3, $4, $5, $6, now())",
            session as _,
            template.as_str(),
            provider,
            Json(&state) as _,
            described.status as _,
            described.sandbox_id as _,
        );
        insert.execute(&mut *self.inner).await?;
        self.emit(session, described.into());
        Ok(())
    }

    /// Writes what follows from `row`, if it still has the epoch and the instance that it was read with.
    pub async fn sandbox_advance(&mut self, row: &SandboxRow, transition: &Transition) -> Result<Write> {
        let Transition { sandbox, answer, exit } = transition;
        let instance = |state: &Sandbox| state.instance().map(|serial| serial.name(row.session));
        let update = query!(
            "UPDATE sandboxes SET status_since = CASE WHEN status = $5 THEN status_since ELSE now() END,
                 state = $4, status = $5, instance = $6
             WHERE session_id = $1 AND epoch = $2 AND instance IS NOT DISTINCT FROM $3",
            row.session as _,
            row.epoch.0,
            instance(&row.state),
            Json(sandbox) as _,
            sandbox.status() as _,
            instance(sandbox),
        );
        if Write::from(update.execute(&mut *self.inner).await?) == Write::Superseded {
            return Ok(Write::Superseded);
        }
        if let (Some(answer), Some((id, _))) = (answer, row.request) {
            self.request_answer(id, answer).await?;
        }
        if let Some(exit) = exit {
            let upsert = query!(
                "INSERT INTO sandbox_exits VALUES ($1, $2) ON CONFLICT (session_id) DO UPDATE SET exit = $2",
                row.session as _,
                to_json(exit),
            );
            upsert.execute(&mut *self.inner).await?;
            self.emit(row.session, Change::SandboxExited(exit.cut_to(EXIT_EVENT_BYTES)));
        }
        if transition.ends_commands(&row.state) {
            self.command_lose_all(row.session).await?;
        }
        if let Some(change) = transition.change(&row.state, row.session) {
            self.emit(row.session, change);
        }
        // In this transaction, so that no runner finds the sandbox asleep and its task not yet paused.
        let for_its_task = transition.task_inputs(&row.state);
        if !for_its_task.is_empty() {
            self.task_tell_of_sandbox(row.session, for_its_task).await?;
        }
        Ok(Write::Done)
    }

    /// A repeat of the last completion, under another call id, changes nothing.
    pub async fn sandbox_set_completion(
        &mut self,
        session: SessionId,
        completion: &Completion,
    ) -> Result<Write> {
        let update = query!(
            "UPDATE sandboxes SET completion = $2, completion_id = $3
             WHERE session_id = $1 AND completion_id IS DISTINCT FROM $3",
            session as _,
            to_json(completion),
            completion.completion_id as _,
        );
        Ok(update.execute(&mut *self.inner).await?.into())
    }
}
