use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// How long a provider call may take before it returns [`Error::Unavailable`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Timeouts {
    /// For `inspect`, `freeze`, `has_snapshot` and `list`.
    #[serde(with = "humantime_serde")]
    pub control: Duration,
    /// For the other calls, which move files or memory. A `snapshot` that runs out of time gets
    /// `control` on top, to thaw the sandbox.
    #[serde(with = "humantime_serde")]
    pub transfer: Duration,
}

impl Default for Timeouts {
    fn default() -> Self {
        // Together they fit within a migration lock of five minutes.
        Self { control: Duration::from_secs(30), transfer: Duration::from_secs(240) }
    }
}

pub async fn within<T>(limit: Duration, call: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::time::timeout(limit, call).await.unwrap_or_else(|_| Err(timed_out(limit)))
}

pub fn timed_out(limit: Duration) -> Error {
    Error::Unavailable(format!("the call did not finish within {limit:?}"))
}
