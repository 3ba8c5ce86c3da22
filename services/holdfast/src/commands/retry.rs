//! For the commands that go to the servers themselves, which may have been started a moment ago.

use std::time::Duration;

use tokio::time::{Instant, sleep};

pub const SERVER_TIMEOUT: Duration = Duration::from_secs(30);
const RETRY_AFTER: Duration = Duration::from_millis(200);

/// Tries until it works, for up to [`SERVER_TIMEOUT`].
pub async fn retry<T, E: Into<anyhow::Error>>(attempt: impl AsyncFn() -> Result<T, E>) -> anyhow::Result<T> {
    let deadline = Instant::now() + SERVER_TIMEOUT;
    loop {
        match attempt().await {
            Err(_) if Instant::now() < deadline => sleep(RETRY_AFTER).await,
            outcome => return outcome.map_err(Into::into),
        }
    }
}
