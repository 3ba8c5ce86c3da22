//! The record of each command. One that is running and holds is a hold for just as long as its row says so.

use std::time::Duration;

use holdfast_protocol::{
    CommandId, Name, SessionId, Timestamp,
    command::{CommandState, CommandStatus},
};
use serde::Deserialize;
use sqlx::{query, query_scalar, types::Uuid};

use crate::{PRUNE_BATCH, Result, Store, Tx};

#[derive(Clone, Debug)]
pub struct NewCommandRow<'a> {
    pub session: SessionId,
    pub id: CommandId,
    pub boot: &'a str,
    pub run: &'a str,
    pub tty: bool,
    pub hold: bool,
    pub by: &'a Name,
}

/// As a sandbox's row lists it.
#[derive(Clone, Debug, Deserialize)]
pub struct RunningCommand {
    #[serde(deserialize_with = "from_uuid")]
    pub id: CommandId,
    pub boot: String,
    pub tty: bool,
    pub hold: bool,
    pub started_at: Timestamp,
}

fn from_uuid<'de, D: serde::Deserializer<'de>>(from: D) -> std::result::Result<CommandId, D::Error> {
    Uuid::deserialize(from).map(|uuid| CommandId::from_u128(uuid.as_u128()))
}

#[derive(Clone, Copy, Debug)]
pub struct CommandExit {
    pub code: i32,
    pub timed_out: bool,
    pub output_bytes: u64,
}

/// A query for [`CommandState`]s, from the text before its columns, the text after them, and its arguments.
macro_rules! query_commands {
    ($before:literal, $after:literal $(, $argument:expr)*) => {
        query!(
            $before + r#" id AS "id: CommandId", status AS "status: CommandStatus", exit_code, timed_out, run, tty, hold,
                started_by AS "started_by: Name", started_at, ended_at, output_bytes "# + $after
            $(, $argument)*
        )
        .map(|row| CommandState {
            id: row.id,
            status: row.status,
            exit_code: row.exit_code,
            timed_out: row.timed_out,
            run: row.run,
            tty: row.tty,
            hold: row.hold,
            by: row.started_by,
            started_at: row.started_at,
            ended_at: row.ended_at,
            output_bytes: row.output_bytes.map(i64::unsigned_abs),
        })
    };
}

impl Store {
    pub async fn command_get(&self, session: SessionId, id: CommandId) -> Result<Option<CommandState>> {
        let select = query_commands!(
            "SELECT",
            "FROM commands WHERE session_id = $1 AND id = $2",
            session as _,
            id as _
        );
        Ok(select.fetch_optional(&self.pool).await?)
    }

    /// Newest first.
    pub async fn command_list(
        &self,
        session: SessionId,
        status: Option<CommandStatus>,
        before: Option<CommandId>,
        limit: u32,
    ) -> Result<Vec<CommandState>> {
        let select = query_commands!(
            "SELECT",
            "FROM commands WHERE session_id = $1 AND status = coalesce($2, status) AND id < $3 ORDER BY id DESC LIMIT $4",
            session as _,
            status as _,
            before.unwrap_or(CommandId::from_u128(u128::MAX)) as _,
            i64::from(limit)
        );
        Ok(select.fetch_all(&self.pool).await?)
    }

    /// True if more may be left.
    pub async fn command_prune(&self, older_than: Duration) -> Result<bool> {
        let delete = query!(
            "DELETE FROM commands WHERE (session_id, id) IN (
                 SELECT session_id, id FROM commands WHERE ended_at < now() - make_interval(secs => $1) LIMIT $2)",
            older_than.as_secs_f64(),
            PRUNE_BATCH,
        );
        self.prune(delete).await
    }
}

impl Tx {
    /// False if the sandbox has `max_running` already.
    pub async fn command_insert(&mut self, new: NewCommandRow<'_>, max_running: u32) -> Result<bool> {
        let NewCommandRow { session, id, boot, run, tty, hold, by } = new;
        self.sandbox_lock(session).await?;
        let running = query_scalar!(
            r#"SELECT count(*) AS "count!" FROM commands WHERE session_id = $1 AND status = 'running'"#,
            session as _
        );
        if running.fetch_one(&mut *self.inner).await? >= i64::from(max_running) {
            return Ok(false);
        }
        let insert = query_commands!(
            "INSERT INTO commands (session_id, id, boot, run, tty, hold, started_by)
             VALUES ($1, $2, $3, $4, $5, $6, $7) RETURNING",
            "",
            session as _,
            id as _,
            boot,
            run,
            tty,
            hold,
            by.as_str()
        );
        let state = insert.fetch_one(&mut *self.inner).await?;
        self.emit(session, state.into());
        Ok(true)
    }

    /// With no exit, it is lost. One that has ended already stays as it is, so anyone may report an end.
    pub async fn command_end(
        &mut self,
        session: SessionId,
        id: CommandId,
        exit: Option<CommandExit>,
    ) -> Result<()> {
        let status = if exit.is_some() { CommandStatus::Exited } else { CommandStatus::Lost };
        let update = query_commands!(
            "UPDATE commands SET status = $3, exit_code = $4, timed_out = $5, output_bytes = $6, ended_at = now()
             WHERE session_id = $1 AND id = $2 AND status = 'running' RETURNING",
            "",
            session as _,
            id as _,
            status as _,
            exit.map(|exit| exit.code),
            exit.is_some_and(|exit| exit.timed_out),
            exit.map(|exit| i64::try_from(exit.output_bytes).unwrap_or(i64::MAX))
        );
        let Some(state) = update.fetch_optional(&mut *self.inner).await? else { return Ok(()) };
        if state.hold {
            self.hold_touch(session).await?;
        }
        self.emit(session, state.into());
        Ok(())
    }

    pub(crate) async fn command_lose_all(&mut self, session: SessionId) -> Result<()> {
        let update = query_commands!(
            "UPDATE commands SET status = 'lost', ended_at = now() WHERE session_id = $1 AND status = 'running' RETURNING",
            "",
            session as _
        );
        for state in update.fetch_all(&mut *self.inner).await? {
            self.emit(session, state.into());
        }
        Ok(())
    }
}
