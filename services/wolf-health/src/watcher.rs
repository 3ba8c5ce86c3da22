//! Watching one host under its lease: the rounds of probes, and what follows from each.

use std::{convert::Infallible, sync::atomic::Ordering::Relaxed, time::Duration};

use anyhow::ensure;
use holdfast_fencing::Lease;
use holdfast_machines::wolf_health::{Effect, Health};
use holdfast_protocol::{
    Change, Name,
    wolf::{Fault, WolfNews},
};
use holdfast_store::{Tx, WolfDuty, WolfKey, Write};
use holdfast_telemetry::FailureLog;
use opentelemetry::KeyValue;
use tokio::{
    sync::watch,
    time::{Instant, sleep, sleep_until},
};

use crate::{host::Host, prober::Prober};

/// How often a restarted Wolf is asked whether it is back, and a closed event stream is opened again.
const RETRY_EVERY: Duration = Duration::from_millis(250);

impl Host {
    pub async fn watch(self) {
        let mut failures = FailureLog::new("watching Wolf");
        while !self.backends.stopping.is_cancelled() {
            failures.note(self.watch_if_free().await);
            self.backends.stopping.run_until_cancelled(sleep(self.backends.fencing.renew_every())).await;
        }
    }

    async fn watch_if_free(&self) -> anyhow::Result<()> {
        let (store, period) = (&self.backends.store, self.backends.settings.redis.lease);
        let key = WolfKey { host: self.name.clone(), duty: WolfDuty::Watch };
        let Some(lease) = Lease::take(store, key, period).await? else { return Ok(()) };
        tracing::info!(host = self.name, "watching");
        let (gone, to_remove) = watch::channel(Vec::new());
        let watch = async {
            tokio::select! {
                failed = self.probe_for_ever(&lease, &gone) => failed,
                never = self.follow_events() => match never {},
                never = self.remove_runners(to_remove) => match never {},
            }
        };
        let work = lease.hold(Box::pin(watch));
        let outcome = self.backends.stopping.run_until_cancelled(work).await.flatten();
        lease.release().await?;
        outcome.transpose().map(drop)
    }

    /// Wolf ends its event stream only by dying.
    async fn follow_events(&self) -> Infallible {
        loop {
            if let Ok(mut events) = self.wolf.events().await {
                while events.next().await.is_some() {}
                self.events_broke.store(true, Relaxed);
            }
            sleep(RETRY_EVERY).await;
        }
    }

    async fn probe_for_ever(
        &self,
        lease: &Lease<WolfKey>,
        gone: &watch::Sender<Vec<Name>>,
    ) -> anyhow::Result<Infallible> {
        let (store, interval) = (&self.backends.store, self.settings().probe_interval);
        let (mut health, mut prober) = (store.wolf_get_health(&self.name).await?, Prober::new(self));
        loop {
            // Read first: a lobby that was known before Wolf was asked, and is not listed, is gone.
            let (began, known) = (Instant::now(), store.runner_list(&self.name).await?);
            let probe = prober.probe().await;

            let mut tx = self.backends.begin().await?;
            let (now, effects) = (tx.now(), health.handle(&probe, &self.policy, tx.now()));
            if let Ok(listed) = &probe.lobbies {
                tx.runner_put(
                    &self.name,
                    &Vec::from_iter(listed.iter().filter(|id| !known.contains(id)).cloned()),
                )
                .await?;
                gone.send_replace(known.into_iter().filter(|id| !listed.contains(id)).collect());
            }
            for effect in &effects {
                self.announce(&mut tx, effect).await?;
            }
            commit(tx, lease, &health).await?;

            for effect in effects {
                match effect {
                    Effect::Down(cause) => tracing::warn!(host = self.name, %cause, "Wolf is down"),
                    Effect::Restarted(_) => tracing::info!(host = self.name, "Wolf is back from a restart"),
                    Effect::Restart(cause) => self.restart_and_store(lease, &mut health, &cause).await?,
                }
            }
            sleep_until(began + if health.is_restarting(now) { RETRY_EVERY.min(interval) } else { interval })
                .await;
        }
    }

    /// Tells each session that has a lobby here, and has its driver check it at once.
    async fn announce(&self, tx: &mut Tx, effect: &Effect) -> anyhow::Result<()> {
        let news = |cause| WolfNews { host: self.name.clone(), cause };
        let change = match effect.clone() {
            Effect::Down(cause) => Change::WolfDown(news(Some(cause))),
            Effect::Restarted(cause) => Change::WolfRestarted(news(cause)),
            Effect::Restart(_) => return Ok(()),
        };
        for row in tx.lobby_ask_all(&[&self.name]).await? {
            tx.emit(row.session, change.clone());
        }
        Ok(())
    }

    async fn restart_and_store(
        &self,
        lease: &Lease<WolfKey>,
        health: &mut Health,
        cause: &Fault,
    ) -> anyhow::Result<()> {
        tracing::warn!(host = self.name, %cause, "restarting Wolf");
        self.restarts
            .add(1, &[KeyValue::new("host", self.name.clone()), KeyValue::new("cause", cause.code.as_str())]);
        let outcome = self.restart().await.inspect_err(|fault| tracing::error!(host = self.name, "{fault}"));
        let tx = self.backends.begin().await?;
        health.restart_ended(outcome, &self.policy, tx.now());
        commit(tx, lease, health).await
    }
}

async fn commit(mut tx: Tx, lease: &Lease<WolfKey>, health: &Health) -> anyhow::Result<()> {
    ensure!(
        tx.wolf_put_health(lease.key(), lease.epoch(), health).await? == Write::Done,
        "another replica has taken over"
    );
    Ok(tx.commit().await?)
}
