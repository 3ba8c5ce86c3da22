//! Calls from a sandbox, each made by one gateway at a time and answered once.

use std::time::Duration;

use holdfast_protocol::{Change, EventId, SessionId, sandbox::ToolResult, to_json};

use crate::{Result, Store, Tx, Write};

#[derive(Clone, Debug)]
pub struct ToolCallKey {
    pub session: SessionId,
    pub tool: String,
    pub id: EventId,
}

impl Store {
    /// Takes the right to make the call for `period`, unless someone has it or there is a result.
    pub async fn tool_call_claim(&self, key: &ToolCallKey, period: Duration) -> Result<Write> {
        let query = sqlx::query(
            "INSERT INTO tool_calls AS t (session_id, tool, call_id, running_until)
             VALUES ($1, $2, $3, now() + make_interval(secs => $4))
             ON CONFLICT (session_id, tool, call_id) DO UPDATE SET running_until = excluded.running_until
             WHERE t.result IS NULL AND t.running_until <= now()",
        );
        Ok(query
            .bind(key.session)
            .bind(&key.tool)
            .bind(&key.id)
            .bind(period.as_secs_f64())
            .execute(&self.pool)
            .await?
            .into())
    }

    /// With a `period` of zero, gives the call up.
    pub async fn tool_call_renew(&self, key: &ToolCallKey, period: Duration) -> Result<Write> {
        let query = sqlx::query(
            "UPDATE tool_calls SET running_until = now() + make_interval(secs => $4)
             WHERE session_id = $1 AND tool = $2 AND call_id = $3 AND result IS NULL",
        );
        Ok(query
            .bind(key.session)
            .bind(&key.tool)
            .bind(&key.id)
            .bind(period.as_secs_f64())
            .execute(&self.pool)
            .await?
            .into())
    }

    pub async fn tool_call_get_result(&self, key: &ToolCallKey) -> Result<Option<ToolResult>> {
        let query = sqlx::query_scalar(
            "SELECT result FROM tool_calls WHERE session_id = $1 AND tool = $2 AND call_id = $3 AND result IS NOT NULL",
        );
        let result: Option<String> =
            query.bind(key.session).bind(&key.tool).bind(&key.id).fetch_optional(&self.pool).await?;
        Ok(result.as_deref().map(serde_json::from_str).transpose()?)
    }

    /// True if more may be left.
    pub async fn tool_call_prune(&self, older_than: Duration) -> Result<bool> {
        let statement = "DELETE FROM tool_calls WHERE (session_id, tool, call_id) IN (
            SELECT session_id, tool, call_id FROM tool_calls WHERE running_until < now() - make_interval(secs => $1) LIMIT $2)";
        self.prune(statement, older_than).await
    }
}

impl Tx {
    /// The first result to be stored is the one that stands.
    pub async fn tool_call_finish(&mut self, key: &ToolCallKey, result: &ToolResult) -> Result<Write> {
        let update = sqlx::query(
            "UPDATE tool_calls SET result = $4 WHERE session_id = $1 AND tool = $2 AND call_id = $3 AND result IS NULL",
        );
        let written = update
            .bind(key.session)
            .bind(&key.tool)
            .bind(&key.id)
            .bind(to_json(result))
            .execute(&mut *self.inner)
            .await?
            .into();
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
