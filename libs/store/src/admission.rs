//! The one admission queue. Whatever adds a task to a lane, or frees a place in one, holds its lock.
//!
//! Locks are taken in this order: a session's row, admission, tasks' rows.

use holdfast_machines::task::{
    Input, Task,
    admission::{self, Entry, Place},
};
use holdfast_protocol::{SessionId, TaskId, task::TaskCode};
use sqlx::{FromRow, Row, types::Json};

use crate::{
    Result, TaskRow, Tx,
    tasks::{Labels, select_tasks},
};

/// An arbitrary number, which names the lock among Postgres's advisory ones.
const ADMISSION_LOCK: i64 = 0x686f_6c64_6661_7374;

pub struct NewTaskRow<'a> {
    pub session: SessionId,
    pub lane: &'a str,
    pub labels: &'a Labels,
    pub prompt: &'a str,
    pub expected: &'a [String],
    pub state: &'a Task,
}

#[derive(Clone, Copy, Debug)]
pub struct Settled {
    pub task: TaskId,
    pub place: Place,
    /// Its place is new.
    pub moved: bool,
}

impl Tx {
    pub async fn admission_lock(&mut self) -> Result<()> {
        sqlx::query("SELECT pg_advisory_xact_lock($1)")
            .bind(ADMISSION_LOCK)
            .execute(&mut *self.inner)
            .await?;
        Ok(())
    }

    /// Adds it to the end of its lane. [`Tx::admission_settle`] then gives it its place.
    pub async fn task_insert(&mut self, task: NewTaskRow<'_>) -> Result<()> {
        let insert = sqlx::query(
            "INSERT INTO tasks (id, session_id, lane, labels, prompt, expected, state, status, due_at, traceparent)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)",
        );
        let insert = insert.bind(task.state.id).bind(task.session).bind(task.lane).bind(Json(task.labels));
        let insert = insert.bind(task.prompt.as_bytes()).bind(task.expected).bind(Json(task.state));
        insert
            .bind(task.state.status())
            .bind(task.state.due_at(self.now))
            .bind(&self.traceparent)
            .execute(&mut *self.inner)
            .await?;
        Ok(())
    }

    /// Admits whoever can run, and tells the others their positions. Returns each task's place.
    pub async fn admission_settle(&mut self, lane: &str, max_active: u32) -> Result<Vec<Settled>> {
        // One that was cancelled while it waited has no place, even before a runner has released it.
        let query = sqlx::query(select_tasks!(
            ", NOT EXISTS (SELECT FROM tasks earlier WHERE earlier.session_id = t.session_id
                           AND earlier.arrival < t.arrival AND earlier.due_at IS NOT NULL) AS first_of_session
             FROM tasks t WHERE lane = $1 AND due_at IS NOT NULL AND (status = 'queued' OR state -> 'run' <> 'null')
             ORDER BY arrival FOR NO KEY UPDATE"
        ));
        let (mut rows, mut entries) = (Vec::new(), Vec::new());
        for found in query.bind(lane).fetch_all(&mut *self.inner).await? {
            let row = TaskRow::from_row(&found)?;
            entries.push(Entry {
                active: row.state.run.is_some(),
                first_of_session: found.try_get("first_of_session")?,
            });
            rows.push(row);
        }
        let mut settled = Vec::new();
        for (mut row, place) in rows.into_iter().zip(admission::places(&entries, max_active)) {
            let before = row.state.describe();
            let input =
                if let Place::Waiting(position) = place { Input::Wait { position } } else { Input::Admit };
            self.task_advance(&mut row, [input]).await?;
            settled.push(Settled { task: row.state.id, place, moved: row.state.describe() != before });
        }
        Ok(settled)
    }

    /// The lanes in which a session has tasks.
    pub async fn admission_lanes_of(&mut self, session: SessionId) -> Result<Vec<String>> {
        let query = sqlx::query_scalar(
            "SELECT DISTINCT lane FROM tasks WHERE session_id = $1 AND due_at IS NOT NULL",
        );
        Ok(query.bind(session).fetch_all(&mut *self.inner).await?)
    }

    pub(crate) async fn task_cancel_all(&mut self, session: SessionId) -> Result<()> {
        let query = sqlx::query_as(select_tasks!(
            "FROM tasks t WHERE session_id = $1 AND due_at IS NOT NULL ORDER BY arrival FOR NO KEY UPDATE"
        ));
        for mut row in query.bind(session).fetch_all(&mut *self.inner).await? {
            self.task_advance(&mut row, [Input::End(TaskCode::SessionEnded, None)]).await?;
        }
        Ok(())
    }
}
