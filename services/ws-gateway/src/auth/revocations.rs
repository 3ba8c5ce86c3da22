//! Whose older tokens are void. Each gateway has them all in memory, so a check costs no query.

use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
    time::Duration,
};

use chrono::Utc;
use holdfast_protocol::{ErrorCode, Name, Refusal, Timestamp, api::Role};
use holdfast_store::RevocationRow;
use parking_lot::RwLock;
use tokio::sync::Notify;

use super::Caller;

#[derive(Default)]
pub struct Revocations {
    hasher: RandomState,
    voided_through: RwLock<HashMap<u64, Timestamp>>,
    /// Notified after `voided_through` has changed.
    changed: Notify,
}

/// What a connection keeps of its token. A keyed hash stands for the names, which would cost it far more.
#[derive(Clone, Copy, PartialEq)]
pub struct Grant {
    holder: u64,
    role: Role,
    issued_at: Timestamp,
    pub expires_at: Timestamp,
}

impl Grant {
    /// The same for all of a user's tokens, on this gateway.
    pub fn holder(self) -> u64 {
        self.holder
    }

    pub fn time_left(self) -> Duration {
        (self.expires_at - Utc::now()).to_std().unwrap_or_default()
    }

    /// For a client. A duration and not a time, since its clock may be wrong.
    pub fn expires_in_ms(self) -> u64 {
        self.time_left().as_millis().try_into().unwrap_or(u64::MAX)
    }

    /// Takes names that differ only in case for the same.
    pub fn has_holder_and_role_of(self, other: Self) -> bool {
        (self.holder, self.role) == (other.holder, other.role)
    }

    pub(super) fn ending_at(self, expires_at: Timestamp) -> Self {
        Self { expires_at, ..self }
    }
}

impl Revocations {
    fn holder(&self, tenant: &Name, user: &Name) -> u64 {
        // Without case, since a dialect may take Ann's token as ann's.
        self.hasher.hash_one((tenant, user.as_str().to_lowercase()))
    }

    pub fn grant(&self, caller: &Caller) -> Grant {
        let Caller { tenant, user, role, issued_at, expires_at } = caller;
        Grant {
            holder: self.holder(tenant, user),
            role: *role,
            issued_at: *issued_at,
            expires_at: *expires_at,
        }
    }

    pub fn is_void(&self, grant: Grant) -> bool {
        self.voided_through.read().get(&grant.holder).is_some_and(|through| grant.issued_at <= *through)
    }

    /// Refuses a grant that has expired or is revoked. `what` is the message's word for it.
    pub fn check(&self, grant: Grant, what: &str) -> Result<(), Refusal> {
        if grant.time_left().is_zero() {
            Err(Refusal::new(ErrorCode::TokenExpired, format!("this {what} expired at {}", grant.expires_at)))
        } else if self.is_void(grant) {
            Err(Refusal::new(ErrorCode::Unauthorized, format!("this {what} was revoked")))
        } else {
            Ok(())
        }
    }

    /// Waits until the grant expires or is revoked, and says which.
    pub async fn until_refused(&self, grant: Grant) -> Refusal {
        loop {
            // Before the check, so that a revocation just after it is not missed.
            let changed = self.changed.notified();
            if let Err(refusal) = self.check(grant, "token") {
                return refusal;
            }
            let _ = tokio::time::timeout(grant.time_left(), changed).await;
        }
    }

    /// Runs `work`, and drops it where it stands once the grant expires or is revoked. Whatever outlasts a
    /// request's check of its token, and is not a link, runs under this.
    pub async fn while_allowed<T>(&self, grant: Grant, work: impl Future<Output = T>) -> Result<T, Refusal> {
        tokio::select! {
            biased;
            refusal = self.until_refused(grant) => Err(refusal),
            outcome = work => Ok(outcome),
        }
    }

    /// False if all were known.
    pub fn add(&self, rows: &[RevocationRow]) -> bool {
        let mut has_changed = false;
        for RevocationRow { tenant, user, revoked_at } in rows {
            let mut all = self.voided_through.write();
            let through = all.entry(self.holder(tenant, user)).or_default();
            has_changed |= std::mem::replace(through, *revoked_at.max(through)) < *revoked_at;
        }
        if has_changed {
            self.changed.notify_waiters();
        }
        has_changed
    }
}
