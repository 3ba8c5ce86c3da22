use sqlx::{query, query_scalar};
use std::time::Duration;

use crate::{PRUNE_BATCH, Result, Store, Tx};

#[derive(Clone, Copy, Debug)]
pub struct IdempotencyKey {
    /// A digest of the caller, the route and the header.
    pub key: [u8; 32],
    /// A digest of the body.
    pub request: [u8; 32],
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub enum Claim {
    First,
    Repeat {
        outcome: String,
    },
    /// The key was used with another body.
    Conflict,
}

impl Tx {
    /// Stores `outcome` under the key unless it is taken. A rival waits here until this transaction ends.
    pub async fn idempotency_claim(&mut self, key: IdempotencyKey, outcome: &str) -> Result<Claim> {
        let insert = query!(
            "INSERT INTO idempotency_keys (key, request, outcome) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING",
            &key.key,
            &key.request,
            outcome,
        );
        let inserted = insert.execute(&mut *self.inner).await?;
        if inserted.rows_affected() == 1 {
            return Ok(Claim::First);
        }
        let select = query_scalar!(
            "SELECT outcome FROM idempotency_keys WHERE key = $1 AND request = $2",
            &key.key,
            &key.request
        );
        let earlier = select.fetch_optional(&mut *self.inner).await?;
        Ok(earlier.map_or(Claim::Conflict, |outcome| Claim::Repeat { outcome }))
    }
}

impl Store {
    /// True if more may be left.
    pub async fn idempotency_prune(&self, older_than: Duration) -> Result<bool> {
        let delete = query!(
            "DELETE FROM idempotency_keys WHERE key IN (
                 SELECT key FROM idempotency_keys
                 WHERE created_at < now() - make_interval(secs => $1) LIMIT $2)",
            older_than.as_secs_f64(),
            PRUNE_BATCH,
        );
        self.prune(delete).await
    }
}
