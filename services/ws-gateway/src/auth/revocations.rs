//! Whose tokens are void. Each gateway has them all in memory, so a check costs no query.

use std::{collections::HashMap, sync::Arc, time::Duration};

use chrono::Utc;
use holdfast_machines::limits;
use holdfast_protocol::{ErrorCode, Name, Refusal, Timestamp, api::Role};
use holdfast_shares::Owner;
use holdfast_store::{ErasedRow, RevocationRow, TenantRow};
use parking_lot::RwLock;
use tokio::sync::Notify;

use super::{Caller, Tenants};

#[derive(Default)]
pub struct Revocations {
    pub tenants: Arc<Tenants>,
    voided_through: RwLock<HashMap<Voided, Timestamp>>,
    /// Notified after more tokens have become void.
    changed: Notify,
}

#[derive(PartialEq, Eq, Hash)]
enum Voided {
    User(u64),
    /// Only with the role `user`. A service may erase a user, and must not lock out an admin of that name.
    ErasedUser(u64),
    /// But for admins.
    ErasedTenant(u64),
}

/// What a connection keeps of its token. Hashes stand for the names, which would cost it far more.
#[derive(Clone, Copy, PartialEq)]
pub struct Grant {
    holder: Owner,
    role: Role,
    issued_at: Timestamp,
    pub expires_at: Timestamp,
}

fn holder(tenant: &Name, user: &Name) -> Owner {
    holdfast_shares::owner(tenant.as_str(), user.as_str())
}

impl Grant {
    /// As [`Caller::owner`].
    pub fn owner(self) -> Owner {
        if self.role == Role::Admin { Owner::OPERATOR } else { self.holder }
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
    pub fn grant(&self, caller: &Caller) -> Grant {
        let Caller { tenant, user, role, issued_at, expires_at } = caller;
        Grant { holder: holder(tenant, user), role: *role, issued_at: *issued_at, expires_at: *expires_at }
    }

    /// Revoked, or of a tenant that is suspended.
    pub fn is_void(&self, grant: Grant) -> bool {
        self.is_revoked(grant) || self.is_suspended(grant)
    }

    fn is_revoked(&self, Grant { holder, role, issued_at, .. }: Grant) -> bool {
        let all = self.voided_through.read();
        let is_voided = |which| all.get(&which).is_some_and(|through| issued_at <= *through);
        is_voided(Voided::User(holder.user))
            || (role == Role::User && is_voided(Voided::ErasedUser(holder.user)))
            || (role != Role::Admin && is_voided(Voided::ErasedTenant(holder.tenant)))
    }

    fn is_suspended(&self, grant: Grant) -> bool {
        self.tenants.is_suspended(grant.owner().tenant)
    }

    /// Refuses a grant that has expired or is revoked. `what` is the message's word for it.
    pub fn check(&self, grant: Grant, what: &str) -> Result<(), Refusal> {
        if grant.time_left().is_zero() {
            Err(Refusal::new(ErrorCode::TokenExpired, format!("this {what} expired at {}", grant.expires_at)))
        } else if self.is_revoked(grant) {
            Err(Refusal::new(ErrorCode::Unauthorized, format!("this {what} was revoked")))
        } else if self.is_suspended(grant) {
            Err(limits::suspended())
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
    pub fn add(&self, revoked: &[RevocationRow], erased: &[ErasedRow], tenants: &[TenantRow]) -> bool {
        let revoked =
            revoked.iter().map(|row| (Voided::User(holder(&row.tenant, &row.user).user), row.revoked_at));
        let erased = erased.iter().map(|ErasedRow { tenant, user, created_at }| match user {
            Some(user) => (Voided::ErasedUser(holder(tenant, user).user), *created_at),
            None => (Voided::ErasedTenant(holder(tenant, tenant).tenant), *created_at),
        });
        let mut has_changed = false;
        for (which, at) in revoked.chain(erased) {
            let mut all = self.voided_through.write();
            let through = all.entry(which).or_default();
            has_changed |= std::mem::replace(through, at.max(*through)) < at;
        }
        has_changed |= self.tenants.update(tenants);
        if has_changed {
            self.changed.notify_waiters();
        }
        has_changed
    }
}
