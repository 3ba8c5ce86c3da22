//! Each sandbox that is awake has one controller as its owner, which notices if it dies.
//!
//! Ownership confers no right to write: any driver with the lease in Postgres may. It shares out the probes and the
//! watches of guests, and it tells the sweeper that someone is watching.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    convert::Infallible,
    sync::Arc,
};

use futures_util::{StreamExt, stream};
use holdfast_machines::sandbox::Request;
use holdfast_protocol::{SessionId, sandbox::ChangeCause};
use holdfast_sandbox_driver::{Driver, leases};
use holdfast_service::reconcile::{Pass, every};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use crate::watch::watch_guest;

const PAGE: u32 = 1000;
const CONCURRENT_PROBES: usize = 4;

pub struct Owner {
    driver: Arc<Driver>,
    awake: Mutex<Vec<SessionId>>,
    /// Each with the watch of its guest.
    owned: Mutex<HashMap<SessionId, AbortOnDropHandle<Infallible>>>,
    /// Those whose last probe found them not as their row says.
    mismatched: Mutex<HashSet<SessionId>>,
}

impl Owner {
    pub fn new(driver: Arc<Driver>) -> Self {
        Self { driver, awake: Mutex::default(), owned: Mutex::default(), mismatched: Mutex::default() }
    }

    /// Three loops, so that neither Postgres nor a provider can hold up the renewals.
    pub async fn run(&self) -> Infallible {
        let backends = &self.driver.backends;
        let (claimant, period) = (backends.fencing.claimant(), backends.fencing.renew_every());
        let renew = || async {
            let awake = self.awake.lock().clone();
            let taken = claimant.take(&Vec::from_iter(awake.iter().copied().map(leases::owner))).await?;
            let mut owned: BTreeSet<_> =
                awake.into_iter().zip(taken).filter_map(|(id, ours)| ours.then_some(id)).collect();
            self.own(&owned);
            self.mismatched.lock().retain(|session| owned.remove(session));
            claimant.take(&Vec::from_iter(owned.into_iter().map(leases::runtime))).await?;
            Ok(Pass::Done)
        };
        let probe_all = async {
            loop {
                tokio::time::sleep(backends.settings.sandboxes.probe_interval).await;
                let owned = Vec::from_iter(self.owned.lock().keys().copied());
                stream::iter(owned)
                    .for_each_concurrent(CONCURRENT_PROBES, |session| self.probe(session))
                    .await;
            }
        };
        tokio::select! {
            never = every("listing sandboxes", period / 2, || self.list()) => never,
            never = every("the leases on sandboxes", period, renew) => never,
            never = probe_all => never,
        }
    }

    fn own(&self, sessions: &BTreeSet<SessionId>) {
        let mut owned = self.owned.lock();
        owned.retain(|session, _| sessions.contains(session));
        for &session in sessions {
            let watch = || AbortOnDropHandle::new(tokio::spawn(watch_guest(self.driver.clone(), session)));
            owned.entry(session).or_insert_with(watch);
        }
    }

    async fn list(&self) -> anyhow::Result<Pass> {
        let mut awake = Vec::new();
        loop {
            let page = self.driver.backends.store.sandbox_list_awake(awake.last().copied(), PAGE).await?;
            awake.extend(&page);
            if page.len() < PAGE as usize {
                *self.awake.lock() = awake;
                return Ok(Pass::Done);
            }
        }
    }

    /// Whatever fails here is tried again at the next probe.
    async fn probe(&self, session: SessionId) {
        let backends = &self.driver.backends;
        let Ok(Some(row)) = backends.store.sandbox_get(session).await else { return };
        if row.state.running().is_some() && self.driver.probe(&row).await == Some(false) {
            self.mismatched.lock().insert(session);
            let _ = backends.ask_sandbox(session, Request::Check, ChangeCause::Check).await;
        } else {
            self.mismatched.lock().remove(&session);
        }
    }
}
