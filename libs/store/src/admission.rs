//! The one admission queue. Whatever adds a task to a lane, or frees a place in one, holds its lock.
//!
//! Locks are taken in this order: a session's row, its sandbox's, admission, tasks' rows.

use holdfast_machines::task::{
    Claim, Input, Task,
    admission::{self, Entry, Place, is_sandbox_lane},
};
use holdfast_protocol::{Name, SessionId, TaskId, task::NewTask, to_json};
use sqlx::{query, query_scalar, types::Json};

use crate::{Labels, Result, Tx};

/// An arbitrary number, which names the lock among Postgres's advisory ones.
const ADMISSION_LOCK: i64 = 0x686f_6c64_6661_7374;

pub struct NewTaskRow<'a> {
    pub session: SessionId,
    pub lane: &'a str,
    pub labels: &'a Labels,
    pub request: &'a NewTask,
    pub by: &'a Name,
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
        self.advisory_lock(ADMISSION_LOCK).await
    }

    /// Adds it to the end of its lane. [`Tx::admission_settle`] then gives it its place.
    pub async fn task_insert(&mut self, task: NewTaskRow<'_>) -> Result<()> {
        let insert = query!(
            "INSERT INTO tasks (id, session_id, lane, labels, prompt, expected, state, status, due_at,
                 traceparent)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)",
            task.state.id as _,
            task.session as _,
            task.lane,
            Json(task.labels) as _,
            task.request.prompt.as_bytes(),
            &task.request.artifacts,
            Json(task.state) as _,
            task.state.status() as _,
            task.state.due_at(self.now),
            self.traceparent,
        );
        insert.execute(&mut *self.inner).await?;
        let NewTask { model, mode, files, .. } = task.request;
        let details = query!(
            "INSERT INTO task_details (task_id, created_by, model, mode, files, file_names) VALUES ($1, $2, $3, $4, $5, $6)",
            task.state.id as _,
            task.by.as_str(),
            model.as_ref().map(Name::as_str),
            mode.as_ref().map(Name::as_str),
            to_json(files),
            &Vec::from_iter(files.iter().map(|file| file.name.to_string())),
        );
        details.execute(&mut *self.inner).await?;
        if is_sandbox_lane(task.lane) {
            self.task_move_hold(task.session, None, task.state).await?;
        }
        Ok(())
    }

    /// Admits whoever can run, and tells the others their positions. Returns each task's place.
    pub async fn admission_settle(&mut self, lane: &str, max_active: u32) -> Result<Vec<Settled>> {
        let (mut rows, mut entries) = (Vec::new(), Vec::new());
        for (first_of_session, row) in self.task_lock_lane(lane).await? {
            if row.state.claim() != Claim::GivenUp {
                entries.push(Entry { active: row.state.claim() == Claim::Held, first_of_session });
                rows.push((row, !first_of_session));
            }
        }
        let mut settled = Vec::new();
        for ((mut row, is_follow_up), place) in rows.into_iter().zip(admission::places(&entries, max_active))
        {
            let before = (row.state.describe(), row.state.claim());
            let input = if let Place::Waiting(position) = place {
                Input::Wait { position, is_follow_up }
            } else {
                Input::Admit
            };
            self.task_advance(&mut row, [input]).await?;
            settled.push(Settled {
                task: row.state.id,
                place,
                moved: (row.state.describe(), row.state.claim()) != before,
            });
        }
        Ok(settled)
    }

    /// The lanes in which a session has tasks.
    pub async fn admission_lanes_of(&mut self, session: SessionId) -> Result<Vec<String>> {
        let select = query_scalar!(
            "SELECT DISTINCT lane FROM tasks WHERE session_id = $1 AND due_at IS NOT NULL",
            session as _
        );
        Ok(select.fetch_all(&mut *self.inner).await?)
    }
}
