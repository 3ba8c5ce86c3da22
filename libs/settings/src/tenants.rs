//! `[tenants]` and `[webhooks]`.

use std::time::Duration;

use holdfast_machines::limits::check_policy;
use holdfast_protocol::{
    Name,
    tenant::{Limit, Limits, TenantPolicy},
};
use ipnet::IpNet;
use serde::Deserialize;
use toml::Value;

use super::{
    Error, MIB, Show, section,
    values::{networks, optional_period, period, periods, size},
};

section!(Tenants {
    limits: Limits = Limits::default(),
    user_limits: Limits = Limits::default(),
    weight: u32 = 1,
    templates: Option<Vec<Name>> = None,
    agents: Option<Vec<Name>> = None,
    #[serde(deserialize_with = "optional_period")]
    retention: Option<Duration> = None,
});

section!(Webhooks {
    #[serde(deserialize_with = "networks")]
    allowed_networks: Vec<IpNet> = Vec::new(),
    #[serde(deserialize_with = "period")]
    timeout: Duration = Duration::from_secs(15),
    #[serde(deserialize_with = "periods")]
    retry_after: Vec<Duration> =
        [1, 2, 5, 10, 30, 120, 600, 1800, 3600, 7200, 14_400, 28_800, 36_000].map(Duration::from_secs).into(),
    #[serde(deserialize_with = "size")]
    max_backlog: u64 = 1024 * MIB,
    #[serde(deserialize_with = "period")]
    keep: Duration = Duration::from_hours(7 * 24),
});

impl Tenants {
    /// What a tenant is made with.
    pub fn policy(&self) -> TenantPolicy {
        let Self { limits, user_limits, weight, templates, agents, retention } = self.clone();
        TenantPolicy { limits, user_limits, weight, templates, agents, retention }
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        check_policy(&self.policy()).map_err(|why| Error::new("tenants", why))
    }
}

impl Show for Limits {
    fn show(&self) -> Option<Value> {
        let set = Limit::ALL.iter().filter_map(|limit| Some((limit.to_string(), self.get(*limit).show()?)));
        Some(Value::Table(set.collect()))
    }

    fn keys() -> Vec<String> {
        Limit::ALL.iter().map(Limit::to_string).collect()
    }
}
