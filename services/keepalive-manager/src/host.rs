//! One Wolf, as all of this replica's drivers see it.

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

/// However many events come and drivers ask, Wolf is listed no more often than this.
const LISTING_SPACING: Duration = Duration::from_millis(50);
/// Each starts a container or an encoder, and after a restart all are wanted at once.
const CONCURRENT_CREATES: usize = 8;
const CONCURRENT_STARTS: usize = 32;

pub struct Host {
    pub name: String,
    pub wolf: Wolf,
    pub instances: Vec<Instance>,
    pub listings: watch::Sender<Arc<Listing>>,
    /// Sent when Wolf or a moonlight-web answers again, which ends every backoff.
    pub recoveries: watch::Sender<()>,
    pub creates: Semaphore,
    pub starts: Semaphore,
    /// Drivers queue here, so that only one of them waits for the lease on nameless starts.
    pub start_queue: Mutex<()>,
    names_clients: AtomicBool,
    listing_wanted: Notify,
}

/// What Wolf listed when it was asked at `began`.
pub struct Listing {
    pub began: Instant,
    pub view: Result<View, Fault>,
}

impl Host {
    pub fn new(name: &str, host: &WolfHost, Settings { lobbies, .. }: &Settings) -> anyhow::Result<Self> {
        let instances =
            lobbies.moonlight_for(name).map(|(name, it)| Instance::new(name, it, lobbies.call_timeout));
        let none_yet =
            Listing { began: Instant::now(), view: Err(Fault::new(FaultCode::Unattended, "no look yet")) };
        Ok(Self {
            name: name.into(),
            wolf: Wolf::new(&host.socket, lobbies.call_timeout)?,
            instances: instances.collect::<anyhow::Result<_>>()?,
            listings: watch::Sender::new(Arc::new(none_yet)),
            recoveries: watch::Sender::default(),
            creates: Semaphore::new(CONCURRENT_CREATES),
            starts: Semaphore::new(CONCURRENT_STARTS),
            start_queue: Mutex::default(),
            names_clients: AtomicBool::default(),
            listing_wanted: Notify::new(),
        })
    }

    /// What Wolf lists, when it was asked after this call.
    pub async fn list(&self) -> Arc<Listing> {
        let asked_at = Instant::now();
        self.listing_wanted.notify_one();
        // It fails only if the sender is gone, and that is `self`.
        let _ = self.listings.subscribe().wait_for(|listing| listing.began > asked_at).await;
        self.latest()
    }

    pub fn latest(&self) -> Arc<Listing> {
        self.listings.borrow().clone()
    }

    /// Whether this Wolf has been seen to list a session's `client_unique_id`.
    pub fn names_clients(&self) -> bool {
        self.names_clients.load(Relaxed)
    }

    pub async fn run(&self, manager: &Manager) {
        let probes = join_all(
            self.instances.iter().map(|instance| instance.probe_for_ever(&self.recoveries, manager)),
        );
        tokio::join!(self.list_for_ever(manager.settings().check_interval), self.follow_events(), probes);
    }

    async fn list_for_ever(&self, interval: Duration) -> Infallible {
        let mut failures = FailureLog::new("looking at Wolf");
        loop {
            let (began, view) = (Instant::now(), self.wolf.view().await);
            let is_listed =
                failures.note(view.as_ref().map_err(|fault| format!("{}: {fault}", self.name))).is_some();
            if let Some(session) = view.as_ref().ok().and_then(|view| view.sessions.first()) {
                self.names_clients.store(session.client.is_some(), Relaxed);
            }
            let before = self.listings.send_replace(Arc::new(Listing { began, view }));
            if is_listed && before.view.as_ref().is_err_and(|fault| fault.code != FaultCode::Unattended) {
                self.recoveries.send_replace(());
            }
            sleep(LISTING_SPACING).await;
            let _ = timeout(if is_listed { interval } else { TICK }, self.listing_wanted.notified()).await;
        }
    }

    /// The stream has no replay, so its start and its end are reasons to list as well.
    async fn follow_events(&self) -> Infallible {
        loop {
            if let Ok(mut events) = self.wolf.events().await {
                self.listing_wanted.notify_one();
                while events.next().await.is_some() {
                    self.listing_wanted.notify_one();
                }
                self.listing_wanted.notify_one();
            }
            sleep(TICK).await;
        }
    }
}
