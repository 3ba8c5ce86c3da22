//! The moonlight-web instances that reach one Wolf: which are up, and which should take the next stream.

use std::{convert::Infallible, sync::Arc, time::Duration};

use holdfast_protocol::{
    SessionId,
    wolf::{Fault, FaultCode},
};
use holdfast_settings as settings;
use holdfast_telemetry::FailureLog;
use holdfast_wolf::Moonlight;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    time::{sleep, timeout},
};

use crate::Manager;

/// While one is away its lobbies may be empty, so its return must be seen at once.
const PROBE_SPACING: Duration = Duration::from_millis(100);

pub struct Instance {
    pub moonlight: Moonlight,
    pub probe_wanted: Notify,
    fault: Mutex<Option<Fault>>,
    load: Load,
}

/// Each stream has a clone, so the count of references is the instance's load from this replica.
pub type Load = Arc<()>;

impl Instance {
    pub fn new(name: &str, config: &settings::Moonlight, timeout: Duration) -> anyhow::Result<Self> {
        let (probe_wanted, fault, load) = Default::default();
        Ok(Self { moonlight: Moonlight::new(name, config, timeout)?, probe_wanted, fault, load })
    }

    /// Why its last probe failed.
    pub fn fault(&self) -> Option<Fault> {
        self.fault.lock().clone()
    }

    pub async fn probe_for_ever(&self, recoveries: &watch::Sender<()>, manager: &Manager) -> Infallible {
        let mut failures = FailureLog::new("the probe of moonlight-web");
        loop {
            let outcome = self.moonlight.probe().await;
            failures.note(outcome.as_ref());
            let before = std::mem::replace(&mut *self.fault.lock(), outcome.clone().err());
            match (before, &outcome) {
                (Some(_), Ok(())) => recoveries.send_replace(()),
                (None, Err(_)) => manager.moonlight_failed.notify_one(),
                _ => {}
            }
            sleep(PROBE_SPACING).await;
            // One that answers and refuses is not asked again early: that would be guessing its password.
            if !outcome.is_err_and(|fault| fault.code == FaultCode::MoonlightUnreachable) {
                let _ = timeout(manager.settings().check_interval, self.probe_wanted.notified()).await;
            }
        }
    }
}

/// The least loaded of those that are up and not yet `tried`.
pub fn choose<'a>(
    instances: &'a [Instance],
    session: SessionId,
    tried: &[&str],
) -> Option<(&'a Instance, Load)> {
    // Replicas that each carry a few streams must not all prefer the first.
    let offset = usize::from(session.as_bytes()[15]) % instances.len().max(1);
    let rotated = instances.iter().cycle().skip(offset).take(instances.len());
    let usable = rotated.filter(|it| it.fault().is_none() && !tried.contains(&it.moonlight.name()));
    usable.min_by_key(|it| Arc::strong_count(&it.load)).map(|it| (it, it.load.clone()))
}
