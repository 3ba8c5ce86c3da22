//! The one query that is built at run time, and so is not checked at compile time.

use std::collections::BTreeMap;

use holdfast_protocol::{Name, SessionId, SessionStatus, sandbox::SandboxStatus};
use sqlx::types::Json;

use super::{Record, SessionRow};
use crate::{Result, Store};

/// `None` matches any.
#[derive(Clone, Debug)]
pub struct SessionFilter {
    pub tenant: Option<Name>,
    pub user: Option<Name>,
    pub search: Option<Name>,
    pub status: Option<SessionStatus>,
    pub sandbox_status: Option<SandboxStatus>,
    /// It has all of these.
    pub metadata: BTreeMap<String, String>,
}

impl Store {
    /// Newest first, without the deleted.
    pub async fn session_list(
        &self,
        filter: &SessionFilter,
        before: Option<SessionId>,
        limit: u32,
    ) -> Result<Vec<SessionRow>> {
        // Built up, because `$1 IS NULL OR …` would keep a cached plan from using the indexes.
        let mut query = sqlx::QueryBuilder::new("SELECT * FROM sessions WHERE status <> 'deleted'");
        if let Some(tenant) = &filter.tenant {
            query.push(" AND tenant = ").push_bind(tenant);
        }
        if let Some(user) = &filter.user {
            query.push(" AND user_name = ").push_bind(user);
        }
        if let Some(status) = filter.status {
            query.push(" AND status = ").push_bind(status);
        }
        if let Some(status) = filter.sandbox_status {
            query
                .push(" AND id IN (SELECT session_id FROM sandboxes WHERE status = ")
                .push_bind(status)
                .push(")");
        }
        if let Some(text) = filter.search.as_ref().map(|text| text.as_str().trim()) {
            match text.parse::<SessionId>() {
                Ok(id) => query.push(" AND id = ").push_bind(id),
                Err(_) => query
                    .push(" AND strpos(lower(user_name || chr(10) || tenant), lower(")
                    .push_bind(text)
                    .push(")) > 0"),
            };
        }
        if !filter.metadata.is_empty() {
            query.push(" AND id IN (SELECT session_id FROM session_setups WHERE metadata @> ");
            query.push_bind(Json(&filter.metadata)).push(")");
        }
        if let Some(before) = before {
            query.push(" AND id < ").push_bind(before);
        }
        query.push(" ORDER BY id DESC LIMIT ").push_bind(i64::from(limit));
        let found = query.build_query_as().fetch_all(&self.pool).await?;
        Ok(found.into_iter().map(Record::into_row).collect::<sqlx::Result<_>>()?)
    }
}
