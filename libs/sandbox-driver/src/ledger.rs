//! The cloud providers' ledger, in Postgres.

use std::{fmt, time::SystemTime};

use async_trait::async_trait;
use holdfast_sandbox::{Error, Result, cloud::Ledger};
use holdfast_store::{Store, Write};

pub(super) struct StoredLedger(pub Store);

impl fmt::Debug for StoredLedger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Postgres")
    }
}

/// It says nothing about the sandbox, and a write may have worked.
pub(crate) fn unavailable(error: holdfast_store::Error) -> Error {
    Error::Unavailable(error.to_string())
}

#[async_trait]
impl Ledger for StoredLedger {
    async fn get(&self, key: &str) -> Result<Option<String>> {
        self.0.ledger_get(key).await.map_err(unavailable)
    }

    async fn swap(&self, key: &str, old: Option<&str>, new: &str, uses: &[String]) -> Result<bool> {
        Ok(self.0.ledger_swap(key, old, new, uses).await.map_err(unavailable)? == Write::Done)
    }

    async fn remove(&self, key: &str) -> Result<()> {
        self.0.ledger_remove(key).await.map_err(unavailable)
    }

    async fn list(&self, prefix: &str) -> Result<Vec<(String, SystemTime)>> {
        Ok(self
            .0
            .ledger_list(prefix)
            .await
            .map_err(unavailable)?
            .into_iter()
            .map(|(key, at)| (key, at.into()))
            .collect())
    }

    async fn uses(&self, image: &str) -> Result<bool> {
        self.0.ledger_uses(image).await.map_err(unavailable)
    }
}
