//! What a conversation is read from: tasks' tool calls and inputs, and the turns that were no tasks.

use holdfast_protocol::{
    Change, SessionId, TaskId,
    task::{InputAnswered, InputRecord, InputRequired, TaskText, ToolCall, ToolState, Turn},
    to_json,
};
use serde::de::DeserializeOwned;
use sqlx::{query, query_scalar};

use crate::{Result, Store, TaskRow, Tx};

/// The sandbox tells of them, and is not trusted.
const MAX_PROXY_TURNS: i64 = 1000;
const MAX_PROXY_BYTES: i64 = 64 << 20;
const EVENT_PROMPT_BYTES: usize = 1024;

fn parse_all<T: DeserializeOwned>(rows: Vec<String>) -> Result<Vec<T>> {
    rows.iter().map(|row| Ok(serde_json::from_str(row)?)).collect()
}

impl Store {
    /// The ids of a session's tasks and proxy turns, newest first.
    pub async fn turn_list(
        &self,
        session: SessionId,
        before: Option<TaskId>,
        limit: u32,
    ) -> Result<Vec<TaskId>> {
        let select = query_scalar!(
            r#"SELECT id AS "id!: TaskId" FROM (SELECT session_id, id FROM tasks UNION ALL SELECT session_id, id FROM proxy_turns) turns
               WHERE session_id = $1 AND id < $2 ORDER BY id DESC LIMIT $3"#,
            session as _,
            before.unwrap_or(TaskId::from_u128(u128::MAX)) as _,
            i64::from(limit),
        );
        Ok(select.fetch_all(&self.pool).await?)
    }

    pub async fn proxy_turn_get(&self, session: SessionId, id: TaskId) -> Result<Option<Turn>> {
        let select = query_scalar!(
            "SELECT data FROM proxy_turns WHERE session_id = $1 AND id = $2",
            session as _,
            id as _
        );
        Ok(parse_all(select.fetch_all(&self.pool).await?)?.pop())
    }

    pub async fn tool_list(&self, task: TaskId) -> Result<Vec<ToolCall>> {
        let select =
            query_scalar!("SELECT data FROM task_tools WHERE task_id = $1 ORDER BY arrival", task as _);
        parse_all(select.fetch_all(&self.pool).await?)
    }

    pub async fn input_list(&self, task: TaskId, only: Option<&str>) -> Result<Vec<InputRecord>> {
        let select = query_scalar!(
            "SELECT data FROM task_inputs WHERE task_id = $1 AND id = coalesce($2, id) ORDER BY arrival",
            task as _,
            only,
        );
        parse_all(select.fetch_all(&self.pool).await?)
    }
}

impl Tx {
    /// Does nothing if the session has it already, or has its limit of them.
    pub async fn proxy_turn_insert(&mut self, session: SessionId, id: TaskId, turn: &Turn) -> Result<()> {
        let insert = query!(
            "INSERT INTO proxy_turns SELECT $1, $2, $3 FROM proxy_turns WHERE session_id = $1
             HAVING count(*) < $4 AND coalesce(sum(octet_length(data)), 0) < $5 ON CONFLICT DO NOTHING",
            session as _,
            id as _,
            to_json(turn),
            MAX_PROXY_TURNS,
            MAX_PROXY_BYTES,
        );
        if insert.execute(&mut *self.inner).await?.rows_affected() > 0 {
            let prompt = turn.prompt[..turn.prompt.floor_char_boundary(EVENT_PROMPT_BYTES)].into();
            self.emit(session, Change::TurnRecorded { prompt });
        }
        Ok(())
    }

    /// As [`Tx::task_edit_output`].
    pub async fn task_edit_reasoning(&mut self, row: &TaskRow, edit: TaskText) -> Result<()> {
        let upsert = query!(
            "INSERT INTO task_details (task_id, reasoning) VALUES ($1, $3) ON CONFLICT (task_id)
             DO UPDATE SET reasoning = substring(task_details.reasoning FOR $2::bigint::integer) || $3",
            edit.id as _,
            (edit.offset as u64).cast_signed(),
            edit.text.as_bytes(),
        );
        upsert.execute(&mut *self.inner).await?;
        self.emit(row.session, Change::TaskReasoning(edit));
        Ok(())
    }

    /// Emits a change of a task, and keeps of it what the conversation shows.
    pub(crate) async fn task_record(&mut self, session: SessionId, mut change: Change) -> Result<()> {
        match &mut change {
            Change::TaskTool(tool) => {
                *tool = self.tool_put(tool.id, tool.clone().into()).await?.of_task(tool.id)
            }
            Change::InputRequired(InputRequired { id, input }) => {
                self.input_put(*id, InputRecord { input: input.clone(), answer: None }).await?;
            }
            Change::InputAnswered(InputAnswered { id, input, answer }) => {
                self.input_put(*id, InputRecord { input: input.clone(), answer: Some(answer.clone()) })
                    .await?;
            }
            Change::TaskCompleted(state) | Change::TaskFailed(state) | Change::TaskCancelled(state) => {
                self.tool_cancel_all(session, state.id).await?;
            }
            _ => {}
        }
        self.emit(session, change);
        Ok(())
    }

    /// Returns it as stored: a call stays where in the answer it first showed.
    async fn tool_put(&mut self, task: TaskId, mut call: ToolCall) -> Result<ToolCall> {
        let earlier = query_scalar!(
            "SELECT data FROM task_tools WHERE task_id = $1 AND call = $2",
            task as _,
            call.call
        );
        if let Some(earlier) = parse_all::<ToolCall>(earlier.fetch_all(&mut *self.inner).await?)?.pop() {
            call.detail.text_offset = earlier.detail.text_offset;
            call.detail.input = call.detail.input.or(earlier.detail.input);
        }
        let upsert = query!(
            "INSERT INTO task_tools (task_id, call, is_running, data) VALUES ($1, $2, $3, $4)
             ON CONFLICT (task_id, call) DO UPDATE SET is_running = $3, data = $4",
            task as _,
            call.call,
            call.state == ToolState::Running,
            to_json(&call),
        );
        upsert.execute(&mut *self.inner).await?;
        Ok(call)
    }

    async fn tool_cancel_all(&mut self, session: SessionId, task: TaskId) -> Result<()> {
        let running = query_scalar!(
            "SELECT data FROM task_tools WHERE task_id = $1 AND is_running ORDER BY arrival",
            task as _
        );
        for mut call in parse_all::<ToolCall>(running.fetch_all(&mut *self.inner).await?)? {
            (call.state, call.detail.cancelled) = (ToolState::Failed, true);
            let ended = self.tool_put(task, call).await?;
            self.emit(session, Change::TaskTool(ended.of_task(task)));
        }
        Ok(())
    }

    async fn input_put(&mut self, task: TaskId, record: InputRecord) -> Result<()> {
        let upsert = query!(
            "INSERT INTO task_inputs (task_id, id, data) VALUES ($1, $2, $3) ON CONFLICT (task_id, id) DO UPDATE SET data = $3",
            task as _,
            record.input.id,
            to_json(&record),
        );
        upsert.execute(&mut *self.inner).await?;
        Ok(())
    }
}
