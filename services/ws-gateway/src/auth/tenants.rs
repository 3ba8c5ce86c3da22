//! What a gateway must know of each tenant without a query.

use std::{
    collections::{HashMap, HashSet},
    num::NonZeroU32,
};

use holdfast_machines::limits::{self, Scope};
use holdfast_protocol::{Refusal, tenant::Limit};
use holdfast_shares::Owner;
use holdfast_store::TenantRow;
use parking_lot::RwLock;

/// Only those that are restricted in some way are here.
#[derive(Default)]
pub struct Tenants(RwLock<HashMap<u64, Restrictions>>);

#[derive(Default, PartialEq)]
struct Restrictions {
    is_suspended: bool,
    rates: Rates,
    /// Its limit of stored bytes, if it is at that.
    full_at: Option<u64>,
    /// The users who are at theirs, and what that is.
    full_users: (HashSet<u64>, u64),
}

/// The `requests_per_second` of each user, and of the whole tenant.
pub type Rates = [Option<(Scope, NonZeroU32)>; 2];

impl Tenants {
    /// True if one of them has just been suspended.
    pub fn update(&self, rows: &[TenantRow]) -> bool {
        let mut has_suspended = false;
        for TenantRow { name, policy, status, is_full, full_users, .. } in rows {
            let owner = |user: &str| holdfast_shares::owner(name.as_str(), user);
            let rate = |scope, rate: Option<u64>| {
                Some((scope, NonZeroU32::new(rate?.try_into().unwrap_or(u32::MAX))?))
            };
            let users_limit = policy.user_limits.stored_bytes.filter(|_| !full_users.is_empty());
            let now = Restrictions {
                is_suspended: status.is_suspended(),
                rates: [
                    rate(Scope::User, policy.user_limits.requests_per_second),
                    rate(Scope::Tenant, policy.limits.requests_per_second),
                ],
                full_at: policy.limits.stored_bytes.filter(|_| *is_full),
                full_users: users_limit
                    .map(|limit| (full_users.iter().map(|user| owner(user).user).collect(), limit))
                    .unwrap_or_default(),
            };
            let (mut all, tenant) = (self.0.write(), owner("").tenant);
            has_suspended |=
                all.remove(&tenant).is_none_or(|before| !before.is_suspended) && now.is_suspended;
            if now != Restrictions::default() {
                all.insert(tenant, now);
            }
        }
        has_suspended
    }

    pub fn is_suspended(&self, tenant: u64) -> bool {
        self.0.read().get(&tenant).is_some_and(|it| it.is_suspended)
    }

    pub fn rates(&self, tenant: u64) -> Rates {
        self.0.read().get(&tenant).map(|it| it.rates).unwrap_or_default()
    }

    /// Whether more may be stored in this owner's sessions.
    pub fn check_stored_bytes(&self, owner: Owner) -> Result<(), Refusal> {
        match self.0.read().get(&owner.tenant) {
            Some(Restrictions { full_at: Some(value), .. }) => {
                Err(limits::refusal(Limit::StoredBytes, Scope::Tenant, *value))
            }
            Some(Restrictions { full_users: (users, value), .. }) if users.contains(&owner.user) => {
                Err(limits::refusal(Limit::StoredBytes, Scope::User, *value))
            }
            _ => Ok(()),
        }
    }
}
