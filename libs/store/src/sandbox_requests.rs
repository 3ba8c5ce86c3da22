//! What has been asked of a sandbox, and what came of it.

use std::time::Duration;

use holdfast_machines::sandbox::{Origin, Request};
use holdfast_protocol::{Refusal, SessionId, to_json};
use sqlx::{query, query_scalar, types::Json};

use crate::{PRUNE_BATCH, Result, Store, Tx};

const MAX_WAITING: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestId(pub(crate) i64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Asked {
    Queued(RequestId),
    NoSandbox,
    TooManyWaiting,
}

impl Tx {
    pub async fn request_insert(
        &mut self,
        session: SessionId,
        request: Request,
        origin: impl Into<Origin>,
    ) -> Result<Asked> {
        let origin = origin.into();
        // Under the row's lock, requests commit in the order of their ids, so the oldest stays the oldest.
        if !self.sandbox_lock(session).await? {
            return Ok(Asked::NoSandbox);
        }
        let waiting = query!(
            r#"SELECT id, request AS "request: Json<Request>" FROM sandbox_requests
               WHERE session_id = $1 AND answer IS NULL ORDER BY id"#,
            session as _,
        );
        let waiting = waiting.fetch_all(&mut *self.inner).await?;
        match waiting.last() {
            // Callers share one, but not a snapshot: the one under way may be from before their last change.
            Some(last) if last.request.0 == request && request != Request::Snapshot => {
                Ok(Asked::Queued(RequestId(last.id)))
            }
            _ if waiting.len() >= MAX_WAITING && !matches!(request, Request::End | Request::Complete) => {
                Ok(Asked::TooManyWaiting)
            }
            _ => {
                let insert = query_scalar!(
                    "INSERT INTO sandbox_requests (session_id, request, traceparent, origin)
                     VALUES ($1, $2, $3, $4) RETURNING id",
                    session as _,
                    Json(request) as _,
                    self.traceparent,
                    Json(origin) as _,
                );
                Ok(Asked::Queued(RequestId(insert.fetch_one(&mut *self.inner).await?)))
            }
        }
    }

    pub(crate) async fn request_answer(
        &mut self,
        id: RequestId,
        answer: &std::result::Result<(), Refusal>,
    ) -> Result<()> {
        let update = query!(
            "UPDATE sandbox_requests SET answer = $2, answered_at = now() WHERE id = $1",
            id.0,
            to_json(answer)
        );
        update.execute(&mut *self.inner).await?;
        Ok(())
    }
}

impl Store {
    /// `None` while it waits.
    pub async fn request_get_answer(
        &self,
        id: RequestId,
    ) -> Result<Option<std::result::Result<(), Refusal>>> {
        let select = query_scalar!("SELECT answer FROM sandbox_requests WHERE id = $1", id.0);
        let answer = select.fetch_optional(&self.pool).await?.flatten();
        Ok(answer.as_deref().map(serde_json::from_str).transpose()?)
    }

    /// True if more may be left.
    pub async fn request_prune(&self, older_than: Duration) -> Result<bool> {
        let delete = query!(
            "DELETE FROM sandbox_requests WHERE id IN (
                 SELECT id FROM sandbox_requests
                 WHERE answered_at < now() - make_interval(secs => $1) LIMIT $2)",
            older_than.as_secs_f64(),
            PRUNE_BATCH,
        );
        self.prune(delete).await
    }
}
