//! Keeps this gateway's copy of the revocations and the tenants current, and closes the links that they void.

use std::{
    convert::Infallible,
    time::{Duration, Instant},
};

use holdfast_machines::disconnect::Cause;
use holdfast_protocol::api::MAX_TOKEN_TTL;
use holdfast_service::reconcile::{Pass, every_or_when};
use holdfast_store::{ErasedRow, RevocationRow, TenantRow, Topic};

use crate::Gateway;

/// The longest that a revocation takes to arrive if its notification is lost.
const BACKSTOP: Duration = Duration::from_secs(1);
/// A row shows later than its time says, by as long as its transaction took.
const OVERLAP: Duration = Duration::from_mins(1);

impl Gateway {
    pub fn apply_revocations(&self, revoked: &[RevocationRow], erased: &[ErasedRow], tenants: &[TenantRow]) {
        let revocations = &self.keys.revocations;
        if revocations.add(revoked, erased, tenants) {
            let links = self.hub.links().into_iter();
            links
                .filter(|link| link.grant().is_some_and(|grant| revocations.is_void(grant)))
                .for_each(|link| link.close(Cause::TokenExpired));
        }
    }

    pub async fn load_revocations(&self) -> anyhow::Result<Pass> {
        // One load at a time, or an older reading of a tenant could replace a newer.
        let (store, mut loaded_at) = (&self.backends.store, self.revocations_loaded_at.lock().await);
        let (began, since) = (Instant::now(), loaded_at.map(|last| last.elapsed() + OVERLAP));
        let within = since.unwrap_or(MAX_TOKEN_TTL + OVERLAP);
        // Before the erasures, so that a tenant is never seen erased with its tokens still good.
        let tenants = store.tenant_list_changed(since).await?;
        self.apply_revocations(
            &store.revocation_list(within).await?,
            &store.erasure_list_begun(within).await?,
            &tenants,
        );
        *loaded_at = Some(began);
        Ok(Pass::Done)
    }

    pub async fn follow_revocations(&self) -> Infallible {
        let revoked = self.backends.store.subscribe(Topic::Revocations);
        every_or_when("reading revocations", BACKSTOP, revoked.nudge(), || self.load_revocations()).await
    }
}
