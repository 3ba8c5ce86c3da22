//! A task's row, and its runner's lock.

use std::{collections::BTreeMap, time::Duration};

use holdfast_machines::task::{Input, Task};
use holdfast_protocol::{
    Change, Name, SessionId, TaskId, Timestamp,
    task::{Artifact, TaskText},
};
use sqlx::{FromRow, Row, postgres::PgRow, types::Json};

use crate::{Epoch, Result, Store, Tx, Write};

pub type Labels = BTreeMap<String, String>;

/// All but the prompt and the output, which can be large.
#[derive(Clone, Debug)]
pub struct TaskRow {
    pub session: SessionId,
    pub lane: String,
    pub labels: Labels,
    pub epoch: Epoch,
    pub state: Task,
    pub artifacts: Vec<Artifact>,
    pub now: Timestamp,
}

pub struct TaskBody {
    pub prompt: String,
    pub output: String,
    pub expected: Vec<String>,
    pub traceparent: Option<String>,
}

macro_rules! select_tasks {
    ($($rest:literal)+) => {
        concat!(
            "SELECT t.session_id, t.lane, t.labels, t.epoch, t.state, now(),
                 (SELECT coalesce(jsonb_agg(jsonb_build_object(
                      'number', number, 'path', path, 'size', octet_length(content), 'sha256', sha256, 'missing', missing
                  ) ORDER BY number), '[]') FROM artifacts WHERE task_id = t.id) AS artifacts ",
            $($rest),+
        )
    };
}
pub(crate) use select_tasks;

impl FromRow<'_, PgRow> for TaskRow {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            session: row.try_get("session_id")?,
            lane: row.try_get("lane")?,
            labels: row.try_get::<Json<_>, _>("labels")?.0,
            epoch: row.try_get("epoch")?,
            state: row.try_get::<Json<_>, _>("state")?.0,
            artifacts: row.try_get::<Json<_>, _>("artifacts")?.0,
            now: row.try_get("now")?,
        })
    }
}

fn text(row: &PgRow, column: &str) -> sqlx::Result<String> {
    Ok(String::from_utf8_lossy(row.try_get(column)?).into_owned())
}

impl Store {
    pub async fn task_get(&self, id: TaskId) -> Result<Option<TaskRow>> {
        Ok(sqlx::query_as(select_tasks!("FROM tasks t WHERE id = $1"))
            .bind(id)
            .fetch_optional(&self.pool)
            .await?)
    }

    /// Removes finished tasks that were made long ago. True if more may be left.
    pub async fn task_prune(&self, older_than: Duration) -> Result<bool> {
        // An id begins with its time in milliseconds, which lets the primary key find them.
        let statement = "DELETE FROM tasks WHERE id IN (SELECT id FROM tasks WHERE due_at IS NULL AND id <
            rpad(lpad(to_hex((greatest(extract(epoch FROM now()) - $1, 0) * 1000)::bigint), 12, '0'), 32, '0')::uuid LIMIT $2)";
        self.prune(statement, older_than).await
    }

    /// Read it after the row: then the output is whole if the row had an outcome.
    pub async fn task_get_body(&self, id: TaskId) -> Result<TaskBody> {
        let row = sqlx::query("SELECT prompt, output, expected, traceparent FROM tasks WHERE id = $1")
            .bind(id)
            .fetch_one(&self.pool)
            .await?;
        Ok(TaskBody {
            prompt: text(&row, "prompt")?,
            output: text(&row, "output")?,
            expected: row.try_get("expected")?,
            traceparent: row.try_get("traceparent")?,
        })
    }

    /// Newest first.
    pub async fn task_list(
        &self,
        session: SessionId,
        pending: bool,
        before: Option<TaskId>,
        limit: u32,
    ) -> Result<Vec<TaskRow>> {
        let query = sqlx::query_as(select_tasks!(
            "FROM tasks t WHERE session_id = $1 AND id < $2 AND (status IN ('queued', 'running') OR NOT $3) ORDER BY id DESC LIMIT $4"
        ));
        let query = query.bind(session).bind(before.unwrap_or(TaskId::from_u128(u128::MAX)));
        Ok(query.bind(pending).bind(i64::from(limit)).fetch_all(&self.pool).await?)
    }

    /// A user's latest tasks that have this label, newest first.
    pub async fn task_list_labelled(
        &self,
        (tenant, user): (&Name, &Name),
        label: &str,
        value: &str,
    ) -> Result<Vec<TaskRow>> {
        let query = sqlx::query_as(select_tasks!(
            "FROM tasks t JOIN sessions s ON s.id = t.session_id
             WHERE labels <> '{}' AND labels @> $3 AND s.tenant = $1 AND s.user_name = $2 AND s.status <> 'deleted'
             ORDER BY arrival DESC LIMIT 100"
        ));
        Ok(query
            .bind(tenant)
            .bind(user)
            .bind(Json(BTreeMap::from([(label, value)])))
            .fetch_all(&self.pool)
            .await?)
    }

    pub async fn task_list_due(&self, limit: u32) -> Result<Vec<TaskId>> {
        let query = sqlx::query_scalar(
            "SELECT id FROM tasks WHERE due_at <= now() AND locked_until <= now() ORDER BY due_at LIMIT $1",
        );
        Ok(query.bind(i64::from(limit)).fetch_all(&self.pool).await?)
    }

    /// Takes the lock for `period` if it is free and the task needs a runner, and returns its epoch.
    pub async fn task_lock(&self, id: TaskId, period: Duration) -> Result<Option<Epoch>> {
        let query = sqlx::query_scalar(
            "UPDATE tasks SET epoch = epoch + 1, locked_until = now() + make_interval(secs => $2)
             WHERE id = $1 AND locked_until <= now() AND due_at <= now() RETURNING epoch",
        );
        Ok(query.bind(id).bind(period.as_secs_f64()).fetch_optional(&self.pool).await?)
    }

    pub async fn task_renew_lock(&self, id: TaskId, epoch: Epoch, period: Duration) -> Result<Write> {
        let query = sqlx::query(
            "UPDATE tasks SET locked_until = now() + make_interval(secs => $3) WHERE id = $1 AND epoch = $2",
        );
        Ok(query.bind(id).bind(epoch).bind(period.as_secs_f64()).execute(&self.pool).await?.into())
    }

    pub async fn task_unlock(&self, id: TaskId, epoch: Epoch) -> Result<Write> {
        let query = sqlx::query(
            "UPDATE tasks SET epoch = epoch + 1, locked_until = '-infinity' WHERE id = $1 AND epoch = $2",
        );
        Ok(query.bind(id).bind(epoch).execute(&self.pool).await?.into())
    }

    pub async fn artifact_get_content(&self, task: TaskId, number: u32) -> Result<Option<Vec<u8>>> {
        let query = sqlx::query_scalar(
            "SELECT content FROM artifacts WHERE task_id = $1 AND number = $2 AND content IS NOT NULL",
        );
        Ok(query.bind(task).bind(i64::from(number)).fetch_optional(&self.pool).await?)
    }

    pub async fn conversation_get(&self, session: SessionId, lane: &str) -> Result<Option<String>> {
        let query = sqlx::query_scalar("SELECT name FROM conversations WHERE session_id = $1 AND lane = $2");
        Ok(query.bind(session).bind(lane).fetch_optional(&self.pool).await?)
    }

    pub async fn device_seed(&self) -> Result<[u8; 32]> {
        Ok(sqlx::query_scalar("SELECT device_seed FROM deployment").fetch_one(&self.pool).await?)
    }
}

impl Tx {
    /// Keeps all other writers off until this transaction ends. A runner then compares the epoch.
    pub async fn task_get_for_update(&mut self, id: TaskId) -> Result<Option<TaskRow>> {
        let query = sqlx::query_as(select_tasks!("FROM tasks t WHERE id = $1 FOR NO KEY UPDATE"));
        Ok(query.bind(id).fetch_optional(&mut *self.inner).await?)
    }

    /// Puts `inputs` to a task that this transaction has locked.
    pub async fn task_advance(
        &mut self,
        row: &mut TaskRow,
        inputs: impl IntoIterator<Item = Input>,
    ) -> Result<()> {
        let before = row.state.clone();
        for input in inputs {
            if let Some(change) = row.state.handle(input, self.now) {
                self.emit(row.session, change);
            }
        }
        if row.state != before {
            let update = sqlx::query("UPDATE tasks SET state = $2, status = $3, due_at = $4 WHERE id = $1");
            let update = update.bind(row.state.id).bind(Json(&row.state)).bind(row.state.status());
            update.bind(row.state.due_at(self.now)).execute(&mut *self.inner).await?;
        }
        Ok(())
    }

    /// The output and its events change together, so a client's text is always the stored one.
    pub async fn task_edit_output(&mut self, row: &TaskRow, edit: TaskText) -> Result<()> {
        let update =
            sqlx::query("UPDATE tasks SET output = substring(output FOR $2::integer) || $3 WHERE id = $1");
        update
            .bind(edit.id)
            .bind((edit.offset as u64).cast_signed())
            .bind(edit.text.as_bytes())
            .execute(&mut *self.inner)
            .await?;
        self.emit(row.session, Change::TaskText(edit));
        Ok(())
    }

    /// `Err` is why it is missing.
    pub async fn artifact_insert(
        &mut self,
        task: TaskId,
        path: &str,
        content: std::result::Result<&[u8], &str>,
    ) -> Result<()> {
        let insert = sqlx::query(
            "INSERT INTO artifacts (task_id, number, path, content, missing)
             SELECT $1, count(*) + 1, $2, $3, $4 FROM artifacts WHERE task_id = $1",
        );
        insert.bind(task).bind(path).bind(content.ok()).bind(content.err()).execute(&mut *self.inner).await?;
        Ok(())
    }

    pub async fn conversation_put(&mut self, session: SessionId, lane: &str, name: &str) -> Result<()> {
        let upsert = sqlx::query(
            "INSERT INTO conversations (session_id, lane, name) VALUES ($1, $2, $3)
             ON CONFLICT (session_id, lane) DO UPDATE SET name = excluded.name",
        );
        upsert.bind(session).bind(lane).bind(name).execute(&mut *self.inner).await?;
        Ok(())
    }
}
