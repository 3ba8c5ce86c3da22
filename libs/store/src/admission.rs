//! The admission queue. Whatever adds a task to a lane, or frees a place in one, holds that lane's lock.
//!
//! Locks are taken in this order: a session's row, its sandbox's, its admission, lanes, tasks' rows, a tenant's limits.

use holdfast_machines::task::{
    Claim, Input, Task,
    admission::{Place, Rotation, is_sandbox_lane},
};
use holdfast_protocol::{Name, SessionId, TaskId, task::NewTask, to_json};
use sqlx::{query, query_scalar, types::Json};

use crate::{Labels, LockClass, Result, Tx};

/// Release 0.1.0 takes this one advisory lock for all lanes. Sharing it keeps its replicas out during an upgrade.
const ALL_LANES_LOCK: i64 = 0x686f_6c64_6661_7374;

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
    /// Locks `lane` and every other in which the session has tasks, since those wait for each other. Returns them all.
    pub async fn admission_lock(&mut self, session: SessionId, lane: &str) -> Result<Vec<String>> {
        query!("SELECT pg_advisory_xact_lock_shared($1)", ALL_LANES_LOCK).execute(&mut *self.inner).await?;
        self.advisory_lock_names(LockClass::AdmissionOfSession, &[&session.to_string()]).await?;
        let others = query_scalar!(
            "SELECT DISTINCT lane FROM tasks WHERE session_id = $1 AND due_at IS NOT NULL AND lane <> $2",
            session as _,
            lane
        );
        let mut lanes = others.fetch_all(&mut *self.inner).await?;
        lanes.push(lane.into());
        self.advisory_lock_names(LockClass::Lane, &Vec::from_iter(lanes.iter().map(String::as_str))).await?;
        Ok(lanes)
    }

    /// The same for a task that is stored. Returns no lanes if there is no such task.
    pub async fn admission_lock_for(&mut self, task: TaskId) -> Result<Vec<String>> {
        let select =
            query!(r#"SELECT session_id AS "session: SessionId", lane FROM tasks WHERE id = $1"#, task as _);
        match select.fetch_optional(&mut *self.inner).await? {
            Some(row) => self.admission_lock(row.session, &row.lane).await,
            None => Ok(Vec::new()),
        }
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
        let mut in_lane = self.task_lock_lane(lane).await?;
        in_lane.retain(|(_, row)| row.state.claim() != Claim::GivenUp);
        let stored = query_scalar!(
            r#"SELECT rotation AS "rotation: Json<Rotation>" FROM lanes WHERE name = $1"#,
            lane
        );
        let before = stored.fetch_optional(&mut *self.inner).await?.unwrap_or_default().0;
        let mut rotation = before.clone();
        let places = rotation.places(&Vec::from_iter(in_lane.iter().map(|(entry, _)| *entry)), max_active);
        if rotation != before {
            let upsert = query!(
                "INSERT INTO lanes VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET rotation = $2",
                lane,
                Json(&rotation) as _
            );
            upsert.execute(&mut *self.inner).await?;
        }

        let mut settled = Vec::new();
        for ((entry, mut row), place) in in_lane.into_iter().zip(places) {
            let before = (row.state.describe(), row.state.claim());
            let input = if let Place::Waiting(position) = place {
                Input::Wait { position, is_follow_up: !entry.first_of_session }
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
}
