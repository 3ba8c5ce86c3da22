//! A session's conversation. It is read from Postgres alone.

use holdfast_protocol::{
    SessionId, TaskId,
    task::{Turn, TurnPage, TurnQuery},
    to_json,
};

use super::{access::Access, paging::page_size};
use crate::{Gateway, failure::Result};

const PAGE_BYTES: usize = 4 << 20;

impl Gateway {
    pub async fn list_turns(&self, access: &Access, query: TurnQuery) -> Result<TurnPage> {
        let (session, limit) = (access.on_record()?.id, page_size(query.limit)?);
        let (mut turns, mut bytes, mut last) = (Vec::new(), 0, None);
        for (count, id) in (0..).zip(self.backends.store.turn_list(session, query.after, limit + 1).await?) {
            if count == limit || bytes >= PAGE_BYTES {
                return Ok(TurnPage { turns, next: last });
            }
            let turn = self.turn(session, id).await?;
            (bytes, last) = (bytes + to_json(&turn).len(), Some(id));
            turns.extend(turn);
        }
        Ok(TurnPage { turns, next: None })
    }

    async fn turn(&self, session: SessionId, id: TaskId) -> Result<Option<Turn>> {
        let store = &self.backends.store;
        // A proxy turn's id comes from its sandbox, which could make it that of a stranger's task.
        let Some(row) = store.task_get(id).await?.filter(|row| row.session == session) else {
            return Ok(store.proxy_turn_get(session, id).await?);
        };
        let (body, tools, inputs) =
            (store.task_get_body(id).await?, store.tool_list(id).await?, store.input_list(id, None).await?);
        let progress = row.state.run.as_ref().map(|run| run.progress.clone()).unwrap_or_default();
        Ok(Some(Turn {
            from: body.created_by,
            started_at: row.state.created_at,
            prompt: body.prompt,
            files: body.file_names,
            output: body.output,
            reasoning: body.reasoning,
            tools,
            inputs,
            notices: progress.notices,
            plan: progress.plan,
            usage: progress.usage,
            task: Some(self.describe_task(row)),
        }))
    }
}
