//! One host: its lock, its rounds of probes, and what follows from each.

use std::{
    convert::Infallible,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use anyhow::ensure;
use holdfast_machines::wolf_health::{Effect, Health, Policy};
use holdfast_protocol::{
    Change, Name,
    wolf::{Fault, WolfNews},
};
use holdfast_service::{Backends, renewal::while_locked};
use holdfast_settings::{self as settings, WolfHost};
use holdfast_store::{Tx, WolfDuty, WolfLock, Write};
use holdfast_telemetry::{self as telemetry, FailureLog};
use holdfast_wolf::{Engine, Wolf};
use opentelemetry::{KeyValue, metrics::Counter};
use tokio::{
    sync::watch,
    time::{Instant, sleep, sleep_until},
};

use crate::prober::Prober;

/// How often a restarted Wolf is asked whether it is back, and a closed event stream is opened again.
const HURRIED: Duration = Duration::from_millis(250);

pub struct Watcher {
    pub backends: Backends,
    pub name: String,
    pub host: WolfHost,
    pub policy: Policy,
    pub wolf: Wolf,
    /// For the health report, which tries to build a pipeline, and is slowest when it matters most.
    pub patient_wolf: Wolf,
    pub engine: Option<Engine>,
    pub events_broke: AtomicBool,
    restarts: Counter<u64>,
}

impl Watcher {
    pub fn new(backends: &Backends, name: &str, host: &WolfHost) -> Result<Self, settings::Error> {
        let settings = &backends.settings.wolf;
        Ok(Self {
            backends: backends.clone(),
            name: name.into(),
            host: host.clone(),
            policy: settings.policy(host),
            wolf: Wolf::new(&host.socket, settings.probe_timeout)?,
            patient_wolf: Wolf::new(&host.socket, settings.probe_timeout * 3)?,
            engine: host
                .engine
                .as_deref()
                .map(|socket| Engine::new(socket, settings.engine_timeout()))
                .transpose()?,
            events_broke: AtomicBool::default(),
            restarts: telemetry::counter(
                "holdfast.wolf_restarts",
                "Restarts of Wolf that were asked for, by host and cause",
            ),
        })
    }

    pub fn settings(&self) -> &settings::Wolf {
        &self.backends.settings.wolf
    }

    pub async fn run(self) {
        let mut failures = FailureLog::new("watching Wolf");
        while !self.backends.stopping.is_cancelled() {
            failures.note(self.watch_while_locked().await);
            self.backends.stopping.run_until_cancelled(sleep(self.backends.fencing.renew_every())).await;
        }
    }

    async fn watch_while_locked(&self) -> anyhow::Result<()> {
        let (store, period, asked_at) =
            (&self.backends.store, self.backends.settings.redis.lease, Instant::now());
        let Some(lock) = store.wolf_lock(&self.name, WolfDuty::Watch, period).await? else { return Ok(()) };
        tracing::info!(host = self.name, "watching");
        let (gone, to_remove) = watch::channel(Vec::new());
        let watch = async {
            tokio::select! {
                failed = self.probe_for_ever(lock, &gone) => failed,
                never = self.follow_events() => match never {},
                never = self.remove_runners(to_remove) => match never {},
            }
        };
        let work = while_locked(asked_at, period, || store.wolf_renew_lock(lock, period), Box::pin(watch));
        let outcome = self.backends.stopping.run_until_cancelled(work).await.flatten();
        let _ = store.wolf_renew_lock(lock, Duration::ZERO).await?;
        outcome.transpose().map(drop)
    }

    /// Wolf ends its event stream only by dying.
    async fn follow_events(&self) -> Infallible {
        loop {
            if let Ok(mut events) = self.wolf.events().await {
                while events.next().await.is_some() {}
                self.events_broke.store(true, Relaxed);
            }
            sleep(HURRIED).await;
        }
    }

    async fn probe_for_ever(
        &self,
        lock: WolfLock<'_>,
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
            commit(tx, lock, &health).await?;

            for effect in effects {
                match effect {
                    Effect::Down(cause) => tracing::warn!(host = self.name, %cause, "Wolf is down"),
                    Effect::Restarted(_) => tracing::info!(host = self.name, "Wolf is back from a restart"),
                    Effect::Restart(cause) => self.restart_and_store(lock, &mut health, &cause).await?,
                }
            }
            sleep_until(began + if health.is_restarting(now) { HURRIED.min(interval) } else { interval })
                .await;
        }
    }

    /// Tells each session that has a lobby here, and has its keeper look at once.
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
        lock: WolfLock<'_>,
        health: &mut Health,
        cause: &Fault,
    ) -> anyhow::Result<()> {
        tracing::warn!(host = self.name, %cause, "restarting Wolf");
        self.restarts
            .add(1, &[KeyValue::new("host", self.name.clone()), KeyValue::new("cause", cause.code.as_str())]);
        let outcome = self.restart().await.inspect_err(|fault| tracing::error!(host = self.name, "{fault}"));
        let tx = self.backends.begin().await?;
        health.restart_ended(outcome, &self.policy, tx.now());
        commit(tx, lock, health).await
    }
}

async fn commit(mut tx: Tx, lock: WolfLock<'_>, health: &Health) -> anyhow::Result<()> {
    ensure!(tx.wolf_put_health(lock, health).await? == Write::Done, "another replica has taken over");
    Ok(tx.commit().await?)
}
