//! Limits each user's requests to this gateway.

use std::{collections::HashMap, time::Instant};

use holdfast_machines::rate::{Allowance, Policy};
use holdfast_protocol::{ErrorCode, Name, SessionId, api::Role};
use holdfast_settings::Settings;
use parking_lot::Mutex;

use super::Caller;
use crate::failure::{Failure, Result};

pub struct Throttle {
    policy: Policy,
    started: Instant,
    allowances: Mutex<HashMap<Spender, Allowance>>,
}

impl Throttle {
    pub fn new(Settings { gateway, .. }: &Settings) -> Self {
        let policy = Policy { per_second: gateway.requests_per_second, burst: gateway.request_burst };
        Self { policy, started: Instant::now(), allowances: Mutex::default() }
    }

    pub fn admit(&self, caller: Caller) -> Result<Caller> {
        // The operator must be able to act during a flood.
        if caller.role != Role::Admin {
            self.spend(Spender::User(caller.tenant.clone(), caller.user.clone()))?;
        }
        Ok(caller)
    }

    /// Apart from its user, who can then still stop it.
    pub fn admit_sandbox(&self, session: SessionId) -> Result<()> {
        self.spend(Spender::Sandbox(session))
    }

    fn spend(&self, spender: Spender) -> Result<()> {
        let (mut allowances, now) = (self.allowances.lock(), self.started.elapsed());
        // Rather than let the table grow, forget those who are no longer using any of their allowance.
        if allowances.len() == allowances.capacity() {
            allowances.retain(|_, allowance| !allowance.is_full(now));
        }
        let Policy { per_second, burst } = self.policy;
        allowances.entry(spender).or_default().spend(1, self.policy, now).map_err(|_| {
            let limit = format!("a caller may make {per_second} requests a second, after a burst of {burst}");
            Failure::new(ErrorCode::RateLimited, limit)
        })
    }
}

#[derive(PartialEq, Eq, Hash)]
enum Spender {
    User(Name, Name),
    Sandbox(SessionId),
}
