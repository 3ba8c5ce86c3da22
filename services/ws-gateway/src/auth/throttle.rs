//! Limits the rate of each user's requests to this gateway, and of each tenant's if it has a limit.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use holdfast_machines::{
    limits::{self, Scope},
    rate::{Allowance, Policy},
};
use holdfast_protocol::{ErrorCode, tenant::Limit};
use holdfast_settings::Settings;
use holdfast_shares::Owner;
use parking_lot::Mutex;

use super::Tenants;
use crate::failure::{Failure, Result};

pub struct Throttle {
    policy: Policy,
    tenants: Arc<Tenants>,
    started: Instant,
    allowances: Mutex<HashMap<Spender, Allowance>>,
}

#[derive(PartialEq, Eq, Hash)]
enum Spender {
    /// By the settings.
    Caller(u64),
    /// A user or a tenant, by the tenant's limits.
    Limited(u64),
}

impl Throttle {
    pub fn new(Settings { gateway, .. }: &Settings, tenants: Arc<Tenants>) -> Self {
        let policy = Policy { per_second: gateway.requests_per_second, burst: gateway.request_burst };
        Self { policy, tenants, started: Instant::now(), allowances: Mutex::default() }
    }

    pub fn spend(&self, owner: Owner, cost: u32) -> Result<()> {
        if owner == Owner::OPERATOR {
            return Ok(());
        }
        let Policy { per_second, burst } = self.policy;
        self.with(Spender::Caller(owner.user), |it, now| it.spend(cost, self.policy, now)).map_err(|_| {
            let limit = format!("a caller may make {per_second} requests a second, after a burst of {burst}; each 16 KiB of a body is one more");
            Failure::new(ErrorCode::RateLimited, limit)
        })?;
        for (scope, spender, policy) in self.limits_of(owner) {
            self.with(spender, |it, now| it.spend(cost, policy, now)).map_err(|_| {
                limits::refusal(Limit::RequestsPerSecond, scope, policy.per_second.get().into())
            })?;
        }
        Ok(())
    }

    /// Counts what cannot be refused against the tenant's limits. Returns how long its owner should now wait.
    pub fn owe(&self, owner: Owner, cost: u32) -> Duration {
        let waits = self
            .limits_of(owner)
            .map(|(_, spender, policy)| self.with(spender, |it, now| it.owe(cost, policy, now)));
        waits.max().unwrap_or_default()
    }

    fn limits_of(&self, owner: Owner) -> impl Iterator<Item = (Scope, Spender, Policy)> {
        self.tenants.rates(owner.tenant).into_iter().flatten().map(move |(scope, rate)| {
            let spender = Spender::Limited(if scope == Scope::User { owner.user } else { owner.tenant });
            (scope, spender, Policy { per_second: rate, burst: rate })
        })
    }

    fn with<T>(&self, spender: Spender, change: impl FnOnce(&mut Allowance, Duration) -> T) -> T {
        let (mut allowances, now) = (self.allowances.lock(), self.started.elapsed());
        // Rather than let the table grow, forget those who are no longer using any of their allowance.
        if allowances.len() == allowances.capacity() {
            allowances.retain(|_, allowance| !allowance.is_full(now));
        }
        change(allowances.entry(spender).or_default(), now)
    }
}
