//! Calls from a sandbox, each made by one gateway at a time and answered once.

use std::time::Duration;

use holdfast_protocol::{Change, sandbox::ToolResult, to_json};
use sqlx::{query, query_scalar};

use crate::{PRUNE_BATCH, Result, Store, ToolCallKey, Tx, Write};

impl Store {
    pub async fn tool_call_get_result(&self, key: &ToolCallKey) -> Result<Option<ToolResult>> {
        let select = query_scalar!(
            "SELECT result FROM tool_calls WHERE session_id = $1 AND tool = $2 AND call_id = $3",
            key.session as _,
            key.tool,
            key.id.as_str(),
        );
        let result = select.fetch_optional(&self.pool).await?.flatten();
        Ok(result.as_deref().map(serde_json::from_str).transpose()?)
    }

    /// True if more may be left.
    pub async fn tool_call_prune(&self, older_than: Duration) -> Result<bool> {
        let delete = query!(
            "DELETE FROM tool_calls WHERE (session_id, tool, call_id) IN (
                 SELECT session_id, tool, call_id FROM tool_calls
                 WHERE running_until < now() - make_interval(secs => $1) LIMIT $2)",
            older_than.as_secs_f64(),
            PRUNE_BATCH,
        );
        self.prune(delete).await
    }
}

impl Tx {
    /// The first result to be stored is the one that stands.
    pub async fn tool_call_finish(&mut self, key: &ToolCallKey, result: &ToolResult) -> Result<Write> {
        let update = query!(
            "UPDATE tool_calls SET result = $4
             WHERE session_id = $1 AND tool = $2 AND call_id = $3 AND result IS NULL",
            key.session as _,
            key.tool,
            key.id.as_str(),
            to_json(result),
        );
        let written = update.execute(&mut *self.inner).await?.into();
        if written == Write::Done {
            self.emit(
                key.session,
                Change::ToolFinished {
                    tool: key.tool.clone(),
                    tool_call_id: key.id.clone(),
                    success: result.success,
                },
            );
        }
        Ok(written)
    }
}
