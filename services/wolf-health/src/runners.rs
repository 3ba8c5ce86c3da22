//! Removes the containers of lobbies that are gone. Wolf does that itself, unless it has crashed.
//!
//! Only lobbies that this very host was seen to have are considered, so Wolves can share an engine.

use std::convert::Infallible;

use futures_util::{StreamExt, stream};
use holdfast_protocol::Name;
use holdfast_telemetry::FailureLog;
use tokio::sync::watch;

use crate::host::Host;

const CONCURRENT_REMOVALS: usize = 8;

impl Host {
    /// Apart from the probes, which must not wait for it. What fails is in the next round's list again.
    pub async fn remove_runners(&self, mut gone: watch::Receiver<Vec<Name>>) -> Infallible {
        let mut failures = FailureLog::new("removing runners");
        while gone.changed().await.is_ok() {
            let lobbies = gone.borrow_and_update().clone();
            if !lobbies.is_empty() {
                failures.note(self.remove_runners_of(&lobbies).await);
            }
        }
        std::future::pending().await
    }

    async fn remove_runners_of(&self, lobbies: &[Name]) -> anyhow::Result<()> {
        if let Some(engine) = &self.engine {
            let remove = |(id, lobby): (String, Name)| async move {
                engine.remove(&id, self.settings().runner_stop_timeout).await?;
                tracing::info!(host = self.name, %lobby, "removed a runner that was left behind");
                anyhow::Ok(())
            };
            let removals = stream::iter(engine.runners_of(lobbies).await?).map(remove);
            let outcomes: Vec<_> = removals.buffer_unordered(CONCURRENT_REMOVALS).collect().await;
            outcomes.into_iter().collect::<anyhow::Result<()>>()?;
        }
        Ok(self.backends.store.runner_forget(&self.name, lobbies).await?)
    }
}
