//! Whose older tokens are void. Each gateway has them all in memory, so a check costs no query.

use std::{
    collections::HashMap,
    convert::Infallible,
    hash::{BuildHasher, RandomState},
    time::{Duration, Instant},
};

use holdfast_machines::disconnect::Cause;
use holdfast_protocol::{Name, Timestamp, api::MAX_TOKEN_TTL};
use holdfast_service::reconcile::{Pass, every};
use holdfast_store::RevocationRow;
use parking_lot::{Mutex, RwLock};

use super::Caller;
use crate::Gateway;

const POLL: Duration = Duration::from_secs(1);
/// A row shows later than its time says, by as long as its transaction took.
const OVERLAP: Duration = Duration::from_mins(1);

#[derive(Default)]
pub struct Revocations {
    hasher: RandomState,
    voided_through: RwLock<HashMap<u64, Timestamp>>,
    loaded_at: Mutex<Option<Instant>>,
}

/// What a link keeps of its token. A keyed hash stands for the names, which would cost it far more.
#[derive(Clone, Copy)]
pub struct Grant {
    holder: u64,
    issued_at: Timestamp,
    pub expires_at: Timestamp,
}

impl Revocations {
    fn holder(&self, tenant: &Name, user: &Name) -> u64 {
        // Without case, since a dialect may take Ann's token as ann's.
        self.hasher.hash_one((tenant, user.as_str().to_lowercase()))
    }

    pub fn grant(&self, caller: &Caller) -> Grant {
        let Caller { tenant, user, issued_at, expires_at, .. } = caller;
        Grant { holder: self.holder(tenant, user), issued_at: *issued_at, expires_at: *expires_at }
    }

    pub fn is_void(&self, grant: Grant) -> bool {
        self.voided_through.read().get(&grant.holder).is_some_and(|through| grant.issued_at <= *through)
    }

    /// False if it was known.
    fn note(&self, RevocationRow { tenant, user, revoked_at }: &RevocationRow) -> bool {
        let mut all = self.voided_through.write();
        let through = all.entry(self.holder(tenant, user)).or_default();
        std::mem::replace(through, *revoked_at.max(through)) < *revoked_at
    }
}

impl Gateway {
    pub fn apply_revocations(&self, rows: &[RevocationRow]) {
        let revocations = &self.keys.revocations;
        if rows.iter().filter(|row| revocations.note(row)).count() > 0 {
            let links = self.hub.links().into_iter();
            links
                .filter(|link| link.grant.is_some_and(|grant| revocations.is_void(grant)))
                .for_each(|link| link.close(Cause::TokenExpired));
        }
    }

    pub async fn load_revocations(&self) -> anyhow::Result<Pass> {
        let (loaded_at, began) = (&self.keys.revocations.loaded_at, Instant::now());
        let within = loaded_at.lock().map_or(MAX_TOKEN_TTL, |last| last.elapsed()) + OVERLAP;
        self.apply_revocations(&self.backends.store.revocation_list(within).await?);
        *loaded_at.lock() = Some(began);
        Ok(Pass::Done)
    }

    pub async fn follow_revocations(&self) -> Infallible {
        every("reading revocations", POLL, || self.load_revocations()).await
    }
}
