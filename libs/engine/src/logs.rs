//! Asking for a container's log.

use holdfast_protocol::Timestamp;
use reqwest::Method;

use crate::{Client, Result, client::PODMAN_VERSION_HEADER, if_found, log_tail::LogTail};

/// Spares the engine from reading a long log from its start.
const MAX_LINES: &str = "5000";

impl Client {
    /// Both output streams as one text. Of a long log, only the end.
    pub async fn log_since(&self, container: &str, since: Timestamp) -> Result<String> {
        let since = format!("{}.{:09}", since.timestamp(), since.timestamp_subsec_nanos());
        let tail = if self.garbles_tails().await? { "all" } else { MAX_LINES };
        let query = [("stdout", "1"), ("stderr", "1"), ("tail", tail), ("since", &since)];
        let request = self.unversioned(Method::GET, &format!("containers/{container}/logs"));
        let mut response = self.send(request.query(&query)).await?;
        let mut log = LogTail::default();
        while let Some(chunk) = response.chunk().await.map_err(|error| self.no_answer(error))? {
            log.push(&chunk);
        }
        Ok(log.into_text())
    }

    /// Asked for a tail, Podman 4 joins a line that was written in pieces to the line before it, in reverse
    /// order and under that line's time, so that `since` drops it (Podman's issue 19545).
    async fn garbles_tails(&self) -> Result<bool> {
        let pong = if_found(self.send(self.unversioned(Method::GET, "_ping")).await)?;
        let major =
            || pong?.headers().get(PODMAN_VERSION_HEADER)?.to_str().ok()?.split('.').next()?.parse().ok();
        Ok(major().is_some_and(|major: u32| major < 5))
    }
}
