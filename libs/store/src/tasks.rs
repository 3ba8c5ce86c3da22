//! A task's row, which its runner writes under the lease of a [`crate::TaskKey`].

use std::{collections::BTreeMap, time::Duration};

use holdfast_machines::{
    shares::Owner,
    task::{
        Claim, Input, Task,
        admission::{Entry, is_sandbox_lane},
    },
};
use holdfast_protocol::{
    Change, Name, SessionId, TaskId, Timestamp,
    task::{Artifact, PromptFile, TaskCode, TaskStatus, TaskText},
};
use sqlx::{query, query_scalar, types::Json};

use crate::{Epoch, PRUNE_BATCH, Result, Store, Tx};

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
    pub reasoning: String,
    /// Unknown for a task of release 0.1.0.
    pub created_by: Option<Name>,
    pub model: Option<String>,
    pub mode: Option<String>,
    pub file_names: Vec<String>,
}

/// `None` matches any.
pub struct TaskFilter {
    pub tenant: Option<Name>,
    pub user: Option<Name>,
    pub statuses: Vec<TaskStatus>,
}

/// A query for tasks, from the rest of its text and its arguments. [`task_row`] reads its records.
macro_rules! select_tasks {
    ($rest:literal $(, $argument:expr)*) => {
        query!(
            r#"SELECT t.session_id AS "session: SessionId", t.lane, t.labels AS "labels: Json<Labels>", t.epoch,
                   t.state AS "state: Json<Task>", now() AS "now!",
                   (SELECT coalesce(jsonb_agg(jsonb_build_object(
                        'number', number, 'path', path, 'size', octet_length(content), 'sha256', sha256, 'missing', missing
                    ) ORDER BY number), '[]') FROM artifacts WHERE task_id = t.id) AS "artifacts!: Json<Vec<Artifact>>"
            "# + $rest
            $(, $argument)*
        )
    };
}

/// A macro, because each query has a record type of its own.
macro_rules! task_row {
    ($record:ident) => {
        TaskRow {
            session: $record.session,
            lane: $record.lane,
            labels: $record.labels.0,
            epoch: Epoch($record.epoch),
            state: $record.state.0,
            artifacts: $record.artifacts.0,
            now: $record.now,
        }
    };
}

impl Store {
    pub async fn task_get(&self, id: TaskId) -> Result<Option<TaskRow>> {
        let select = select_tasks!("FROM tasks t WHERE id = $1", id as _);
        Ok(select.map(|it| task_row!(it)).fetch_optional(&self.pool).await?)
    }

    /// Removes finished tasks that were made long ago. True if more may be left.
    pub async fn task_prune(&self, older_than: Duration) -> Result<bool> {
        // An id begins with its time in milliseconds, which lets the primary key find them.
        let delete = query!(
            "DELETE FROM tasks WHERE id IN (SELECT id FROM tasks WHERE due_at IS NULL AND id < rpad(
                 lpad(to_hex((greatest(extract(epoch FROM now()) - $1::float8, 0) * 1000)::bigint), 12, '0'),
                 32, '0')::uuid LIMIT $2)",
            older_than.as_secs_f64(),
            PRUNE_BATCH,
        );
        self.prune(delete).await
    }

    /// Read it after the row: then the output is whole if the row had an outcome.
    pub async fn task_get_body(&self, id: TaskId) -> Result<TaskBody> {
        let select = query!(
            r#"SELECT prompt, output, expected, traceparent, created_by AS "created_by?: Name", model, mode,
                   reasoning AS "reasoning?", file_names AS "file_names?"
               FROM tasks LEFT JOIN task_details ON task_id = id WHERE id = $1"#,
            id as _
        );
        let row = select.fetch_one(&self.pool).await?;
        Ok(TaskBody {
            prompt: String::from_utf8_lossy(&row.prompt).into_owned(),
            output: String::from_utf8_lossy(&row.output).into_owned(),
            expected: row.expected,
            traceparent: row.traceparent,
            reasoning: String::from_utf8_lossy(&row.reasoning.unwrap_or_default()).into_owned(),
            created_by: row.created_by,
            model: row.model,
            mode: row.mode,
            file_names: row.file_names.unwrap_or_default(),
        })
    }

    pub async fn task_get_files(&self, id: TaskId) -> Result<Vec<PromptFile>> {
        let select = query_scalar!("SELECT files FROM task_details WHERE task_id = $1", id as _);
        Ok(serde_json::from_str(select.fetch_optional(&self.pool).await?.as_deref().unwrap_or("[]"))?)
    }

    /// Newest first.
    pub async fn task_list(
        &self,
        session: SessionId,
        pending: bool,
        before: Option<TaskId>,
        limit: u32,
    ) -> Result<Vec<TaskRow>> {
        let select =
            select_tasks!(
            "FROM tasks t WHERE session_id = $1 AND id < $2 AND (status IN ('queued', 'running') OR NOT $3)
             ORDER BY id DESC LIMIT $4",
            session as _, before.unwrap_or(TaskId::from_u128(u128::MAX)) as _, pending, i64::from(limit)
        );
        Ok(select.map(|it| task_row!(it)).fetch_all(&self.pool).await?)
    }

    /// Newest first, without those of deleted sessions.
    pub async fn task_list_all(
        &self,
        filter: &TaskFilter,
        before: Option<TaskId>,
        limit: u32,
    ) -> Result<Vec<TaskRow>> {
        let select = select_tasks!(
            "FROM tasks t JOIN sessions s ON s.id = t.session_id
             WHERE ($1::text IS NULL OR s.tenant = $1) AND ($2::text IS NULL OR s.user_name = $2) AND s.status <> 'deleted'
                 AND t.status = ANY($3) AND t.id < $4
             ORDER BY t.id DESC LIMIT $5",
            filter.tenant as _,
            filter.user as _,
            Vec::from_iter(filter.statuses.iter().map(|status| status.as_str())) as _,
            before.unwrap_or(TaskId::from_u128(u128::MAX)) as _,
            i64::from(limit)
        );
        Ok(select.map(|it| task_row!(it)).fetch_all(&self.pool).await?)
    }

    /// A user's latest tasks that have this label, newest first.
    pub async fn task_list_labelled(
        &self,
        (tenant, user): (&Name, &Name),
        label: &str,
        value: &str,
    ) -> Result<Vec<TaskRow>> {
        let select = select_tasks!(
            "FROM tasks t JOIN sessions s ON s.id = t.session_id
             WHERE labels <> '{}' AND labels @> $3 AND s.tenant = $1 AND s.user_name = $2
                 AND s.status <> 'deleted'
             ORDER BY arrival DESC LIMIT 100",
            tenant.as_str(),
            user.as_str(),
            Json(BTreeMap::from([(label, value)])) as _
        );
        Ok(select.map(|it| task_row!(it)).fetch_all(&self.pool).await?)
    }

    pub async fn task_list_due(&self, limit: u32) -> Result<Vec<TaskId>> {
        let select = query_scalar!(
            r#"SELECT id AS "id: TaskId" FROM tasks
               WHERE due_at <= now() AND locked_until <= now() ORDER BY due_at LIMIT $1"#,
            i64::from(limit),
        );
        Ok(select.fetch_all(&self.pool).await?)
    }

    pub async fn artifact_get_content(&self, task: TaskId, number: u32) -> Result<Option<Vec<u8>>> {
        let select = query_scalar!(
            "SELECT content FROM artifacts WHERE task_id = $1 AND number = $2::bigint",
            task as _,
            i64::from(number),
        );
        Ok(select.fetch_optional(&self.pool).await?.flatten())
    }

    pub async fn conversation_get(&self, session: SessionId, lane: &str) -> Result<Option<String>> {
        let select = query_scalar!(
            "SELECT name FROM conversations WHERE session_id = $1 AND lane = $2",
            session as _,
            lane
        );
        Ok(select.fetch_optional(&self.pool).await?)
    }

    pub async fn device_seed(&self) -> Result<[u8; 32]> {
        Ok(query_scalar!(r#"SELECT device_seed AS "seed: [u8; 32]" FROM deployment"#)
            .fetch_one(&self.pool)
            .await?)
    }
}

impl Tx {
    /// Keeps all other writers off until this transaction ends. A runner then compares the epoch.
    pub async fn task_get_for_update(&mut self, id: TaskId) -> Result<Option<TaskRow>> {
        let select = select_tasks!("FROM tasks t WHERE id = $1 FOR NO KEY UPDATE", id as _);
        Ok(select.map(|it| task_row!(it)).fetch_optional(&mut *self.inner).await?)
    }

    /// Locks the tasks that have a place in the lane or wait for one. They come in order of arrival.
    pub(crate) async fn task_lock_lane(&mut self, lane: &str) -> Result<Vec<(Entry, TaskRow)>> {
        // One that was cancelled while it waited has no place, even before a runner has released it.
        let select = select_tasks!(
            r#", NOT EXISTS (SELECT FROM tasks earlier WHERE earlier.session_id = t.session_id
                             AND earlier.arrival < t.arrival AND earlier.due_at IS NOT NULL) AS "first_of_session!",
                   hashtextextended(s.tenant, 0) AS "tenant!", hashtextextended(s.user_name, 0) AS "user!",
                   coalesce((SELECT (policy ->> 'weight')::integer FROM tenants WHERE name = s.tenant), 1) AS "weight!"
               FROM tasks t JOIN sessions s ON s.id = t.session_id WHERE lane = $1 AND due_at IS NOT NULL
                   AND (t.status = 'queued' OR state -> 'run' <> 'null')
               ORDER BY arrival FOR NO KEY UPDATE OF t"#,
            lane
        );
        let select = select.map(|it| {
            let entry = Entry {
                active: it.state.claim() == Claim::Held,
                first_of_session: it.first_of_session,
                owner: Owner { tenant: it.tenant.cast_unsigned(), user: it.user.cast_unsigned() },
                weight: it.weight.unsigned_abs(),
            };
            (entry, task_row!(it))
        });
        Ok(select.fetch_all(&mut *self.inner).await?)
    }

    /// Returns those that it found.
    pub async fn task_cancel_all(
        &mut self,
        session: SessionId,
        code: TaskCode,
        why: Option<&str>,
    ) -> Result<Vec<TaskId>> {
        let select = select_tasks!(
            "FROM tasks t WHERE session_id = $1 AND due_at IS NOT NULL ORDER BY arrival FOR NO KEY UPDATE",
            session as _
        );
        let mut rows = select.map(|it| task_row!(it)).fetch_all(&mut *self.inner).await?;
        for row in &mut rows {
            self.task_advance(row, [Input::End(code, why.map(Into::into))]).await?;
        }
        Ok(rows.iter().map(|row| row.state.id).collect())
    }

    /// Puts `inputs` to the task that runs in the session's sandbox, if there is one.
    pub async fn task_tell_of_sandbox(&mut self, session: SessionId, inputs: Vec<Input>) -> Result<()> {
        let select = select_tasks!(
            "FROM tasks t WHERE session_id = $1 AND status = 'running' FOR NO KEY UPDATE",
            session as _
        );
        match select.map(|it| task_row!(it)).fetch_optional(&mut *self.inner).await? {
            Some(mut row) if is_sandbox_lane(&row.lane) => self.task_advance(&mut row, inputs).await,
            _ => Ok(()),
        }
    }

    /// Moves a task's hold on its sandbox along with its state.
    pub(crate) async fn task_move_hold(
        &mut self,
        session: SessionId,
        before: Option<&Task>,
        after: &Task,
    ) -> Result<()> {
        let (old, new) = (before.and_then(Task::hold), after.hold());
        if let Some((name, until)) = new.as_ref().filter(|_| new != old) {
            self.hold_put(session, name, *until).await?;
        }
        match old {
            Some((old, _)) if new.is_none_or(|(new, _)| new != old) => self.hold_release(session, &old).await,
            _ => Ok(()),
        }
    }

    /// Puts `inputs` to a task that this transaction has locked.
    pub async fn task_advance(
        &mut self,
        row: &mut TaskRow,
        inputs: impl IntoIterator<Item = Input>,
    ) -> Result<()> {
        let before = row.state.clone();
        for input in inputs {
            for change in row.state.handle(input, self.now) {
                self.task_record(row.session, change).await?;
            }
        }
        if row.state != before {
            let update = query!(
                "UPDATE tasks SET state = $2, status = $3, due_at = $4 WHERE id = $1",
                row.state.id as _,
                Json(&row.state) as _,
                row.state.status() as _,
                row.state.due_at(self.now)
            );
            update.execute(&mut *self.inner).await?;
            if is_sandbox_lane(&row.lane) {
                self.task_move_hold(row.session, Some(&before), &row.state).await?;
            }
        }
        Ok(())
    }

    /// The output and its events change together, so a client's text is always the stored one.
    pub async fn task_edit_output(&mut self, row: &TaskRow, edit: TaskText) -> Result<()> {
        let update = query!(
            "UPDATE tasks SET output = substring(output FOR $2::bigint::integer) || $3 WHERE id = $1",
            edit.id as _,
            (edit.offset as u64).cast_signed(),
            edit.text.as_bytes(),
        );
        update.execute(&mut *self.inner).await?;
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
        let insert = query!(
            "INSERT INTO artifacts (task_id, number, path, content, missing)
             SELECT $1, count(*) + 1, $2, $3, $4 FROM artifacts WHERE task_id = $1",
            task as _,
            path,
            content.ok(),
            content.err(),
        );
        insert.execute(&mut *self.inner).await?;
        Ok(())
    }

    pub async fn conversation_put(&mut self, session: SessionId, lane: &str, name: &str) -> Result<()> {
        let upsert = query!(
            "INSERT INTO conversations (session_id, lane, name) VALUES ($1, $2, $3)
             ON CONFLICT (session_id, lane) DO UPDATE SET name = excluded.name",
            session as _,
            lane,
            name,
        );
        upsert.execute(&mut *self.inner).await?;
        Ok(())
    }
}
