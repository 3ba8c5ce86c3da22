//! Limits each user's requests to this gateway.

use std::{collections::HashMap, time::Instant};

use holdfast_machines::rate::{Allowance, Policy};
use holdfast_protocol::{ErrorCode, Name, api::Role};
use holdfast_service::settings::Settings;
use parking_lot::Mutex;

use crate::{
    auth::Caller,
    failure::{Failure, Result},
};

pub struct Throttle {
    policy: Policy,
    started: Instant,
    allowances: Mutex<HashMap<(Name, Name), Allowance>>,
}

impl Throttle {
    pub fn new(Settings { gateway, .. }: &Settings) -> Self {
        let policy = Policy { per_second: gateway.requests_per_second, burst: gateway.request_burst };
        Self { policy, started: Instant::now(), allowances: Mutex::default() }
    }

    pub fn admit(&self, caller: Caller) -> Result<Caller> {
        // The operator must be able to act during a flood.
        if caller.role == Role::Admin {
            return Ok(caller);
        }
        let (mut allowances, now) = (self.allowances.lock(), self.started.elapsed());
        // Rather than let the table grow, forget those who are no longer using any of their allowance.
        if allowances.len() == allowances.capacity() {
            allowances.retain(|_, allowance| !allowance.is_full(now));
        }
        let allowance = allowances.entry((caller.tenant.clone(), caller.user.clone())).or_default();
        let Policy { per_second, burst } = self.policy;
        allowance.spend(1, self.policy, now).map(|()| caller).map_err(|_| {
            let limit = format!("a user may make {per_second} requests a second, after a burst of {burst}");
            Failure::new(ErrorCode::RateLimited, limit)
        })
    }
}
