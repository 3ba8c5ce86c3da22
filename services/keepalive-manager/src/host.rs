//! One Wolf, as all of this replica's keepers see it.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::future::join_all;
use holdfast_machines::lobby::View;
use holdfast_protocol::wolf::{Fault, FaultCode};
use holdfast_settings::{Settings, WolfHost};
use holdfast_telemetry::FailureLog;
use holdfast_wolf::Wolf;
use tokio::{
    sync::{Mutex, Notify, Semaphore, watch},
    time::{Instant, sleep, timeout},
};

use crate::{Manager, TICK, instances::Instance};

/// However many events come and keepers ask, Wolf is listed no more often than this.
const LOOK_SPACING: Duration = Duration::from_millis(50);
/// Each starts a container or an encoder, and after a restart all are wanted at once.
const CONCURRENT_CREATES: usize = 8;
const CONCURRENT_STARTS: usize = 32;

pub struct Host {
    pub name: String,
    pub wolf: Wolf,
    pub instances: Vec<Instance>,
    pub sights: watch::Sender<Arc<Sight>>,
    /// Sent when Wolf or a moonlight-web answers again, which ends every backoff.
    pub comebacks: watch::Sender<()>,
    pub creates: Semaphore,
    pub starts: Semaphore,
    /// Keepers queue here, so that only one of them polls for the stored lock on nameless starts.
    pub turn: Mutex<()>,
    names_clients: AtomicBool,
    look_wanted: Notify,
}

pub struct Sight {
    pub began: Instant,
    pub view: Result<View, Fault>,
}

impl Host {
    pub fn new(name: &str, host: &WolfHost, Settings { lobbies, .. }: &Settings) -> anyhow::Result<Self> {
        let instances =
            lobbies.moonlight_for(name).map(|(name, it)| Instance::new(name, it, lobbies.call_timeout));
        let unseen =
            Sight { began: Instant::now(), view: Err(Fault::new(FaultCode::Unattended, "no look yet")) };
        Ok(Self {
            name: name.into(),
            wolf: Wolf::new(&host.socket, lobbies.call_timeout)?,
            instances: instances.collect::<anyhow::Result<_>>()?,
            sights: watch::Sender::new(Arc::new(unseen)),
            comebacks: watch::Sender::default(),
            creates: Semaphore::new(CONCURRENT_CREATES),
            starts: Semaphore::new(CONCURRENT_STARTS),
            turn: Mutex::default(),
            names_clients: AtomicBool::default(),
            look_wanted: Notify::new(),
        })
    }

    /// What Wolf lists, from a look that began after this call.
    pub async fn look(&self) -> Arc<Sight> {
        let asked_at = Instant::now();
        self.look_wanted.notify_one();
        // It fails only if the sender is gone, and that is `self`.
        let _ = self.sights.subscribe().wait_for(|sight| sight.began > asked_at).await;
        self.latest()
    }

    pub fn latest(&self) -> Arc<Sight> {
        self.sights.borrow().clone()
    }

    /// Whether this Wolf has been seen to list a session's `client_unique_id`.
    pub fn names_clients(&self) -> bool {
        self.names_clients.load(Relaxed)
    }

    pub async fn run(&self, manager: &Manager) {
        let probes = join_all(self.instances.iter().map(|instance| instance.probe_for_ever(self, manager)));
        tokio::join!(self.look_for_ever(manager.settings().check_interval), self.follow_events(), probes);
    }

    async fn look_for_ever(&self, interval: Duration) -> Infallible {
        let mut failures = FailureLog::new("looking at Wolf");
        loop {
            let (began, view) = (Instant::now(), self.wolf.view().await);
            let is_seen =
                failures.note(view.as_ref().map_err(|fault| format!("{}: {fault}", self.name))).is_some();
            if let Some(session) = view.as_ref().ok().and_then(|view| view.sessions.first()) {
                self.names_clients.store(session.client.is_some(), Relaxed);
            }
            let before = self.sights.send_replace(Arc::new(Sight { began, view }));
            if is_seen && before.view.as_ref().is_err_and(|fault| fault.code != FaultCode::Unattended) {
                self.comebacks.send_replace(());
            }
            sleep(LOOK_SPACING).await;
            let _ = timeout(if is_seen { interval } else { TICK }, self.look_wanted.notified()).await;
        }
    }

    /// The stream has no replay, so its start and its end are reasons to look as well.
    async fn follow_events(&self) -> Infallible {
        loop {
            if let Ok(mut events) = self.wolf.events().await {
                self.look_wanted.notify_one();
                while events.next().await.is_some() {
                    self.look_wanted.notify_one();
                }
                self.look_wanted.notify_one();
            }
            sleep(TICK).await;
        }
    }
}
