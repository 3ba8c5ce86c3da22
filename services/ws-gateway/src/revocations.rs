//! Keeps this gateway's copy of the revocations current, and closes the links that they void.

use std::{
    convert::Infallible,
    time::{Duration, Instant},
};

use holdfast_machines::disconnect::Cause;
use holdfast_protocol::api::MAX_TOKEN_TTL;
use holdfast_service::reconcile::{Pass, every_or_when};
use holdfast_store::{RevocationRow, Topic};

use crate::Gateway;

/// The longest that a revocation takes to arrive if its notification is lost.
const BACKSTOP: Duration = Duration::from_secs(1);
/// A row shows later than its time says, by as long as its transaction took.
const OVERLAP: Duration = Duration::from_mins(1);

impl Gateway {
    pub fn apply_revocations(&self, rows: &[RevocationRow]) {
        let revocations = &self.keys.revocations;
        if revocations.add(rows) {
            let links = self.hub.links().into_iter();
            links
                .filter(|link| link.grant().is_some_and(|grant| revocations.is_void(grant)))
                .for_each(|link| link.close(Cause::TokenExpired));
        }
    }

    pub async fn load_revocations(&self) -> anyhow::Result<Pass> {
        let began = Instant::now();
        let within = self.revocations_loaded_at.lock().map_or(MAX_TOKEN_TTL, |last| last.elapsed()) + OVERLAP;
        self.apply_revocations(&self.backends.store.revocation_list(within).await?);
        *self.revocations_loaded_at.lock() = Some(began);
        Ok(Pass::Done)
    }

    pub async fn follow_revocations(&self) -> Infallible {
        let revoked = self.backends.store.subscribe(Topic::Revocations);
        every_or_when("reading revocations", BACKSTOP, revoked.nudge(), || self.load_revocations()).await
    }
}
