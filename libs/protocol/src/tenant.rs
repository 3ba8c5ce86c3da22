//! A tenant: what it may use, its service keys, and its erasure.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize};

use crate::{ErasureId, KeyId, Name, Timestamp, named_enum};

pub const MAX_WEIGHT: u32 = 1000;

/// Declares [`Limits`], and [`Limit`] with a variant for each of its fields.
macro_rules! limits {
    ($($(#[$doc:meta])* $variant:ident $field:ident = $name:literal,)+) => {
        named_enum! { Limit { $($variant = $name,)+ } }

        /// What is left out has no limit.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
        #[serde(deny_unknown_fields)]
        pub struct Limits {
            $(
                $(#[$doc])*
                #[serde(skip_serializing_if = "Option::is_none")]
                pub $field: Option<u64>,
            )+
        }

        impl Limits {
            pub const fn get(&self, limit: Limit) -> Option<u64> {
                match limit {
                    $(Limit::$variant => self.$field,)+
                }
            }

            pub const fn set(&mut self, limit: Limit, value: Option<u64>) {
                match limit {
                    $(Limit::$variant => self.$field = value,)+
                }
            }
        }
    };
}

limits! {
    /// Sessions that have not ended.
    Sessions sessions = "sessions",
    /// Sandboxes that are not stopped.
    Sandboxes sandboxes = "sandboxes",
    /// Sandboxes that are neither paused nor stopped.
    AwakeSandboxes awake_sandboxes = "awake_sandboxes",
    /// Tasks that are queued or running.
    Tasks tasks = "tasks",
    /// Open links, other than apps' and admins'.
    Links links = "links",
    /// Events and artifacts, before compression.
    StoredBytes stored_bytes = "stored_bytes",
    /// Of all sandboxes together, in a calendar month in UTC.
    AwakeSecondsPerMonth awake_seconds_per_month = "awake_seconds_per_month",
    /// Requests and frames, at each gateway. Every 16 KiB that is sent or read back counts as one more.
    RequestsPerSecond requests_per_second = "requests_per_second",
}

/// What the operator allows a tenant.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct TenantPolicy {
    /// For all of its users together.
    pub limits: Limits,
    /// For each of its users.
    pub user_limits: Limits,
    /// Its share of a lane's places, against that of other tenants.
    pub weight: u32,
    /// The sandbox and lobby templates that it may use. `null` for all.
    pub templates: Option<Vec<Name>>,
    /// The settings' agents that it may use. `null` for all.
    pub agents: Option<Vec<Name>>,
    /// How long its events are kept, if that is less than `log.retention`.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "Option<String>")]
    pub retention: Option<Duration>,
}

impl Default for TenantPolicy {
    fn default() -> Self {
        let (limits, user_limits) = Default::default();
        Self { limits, user_limits, weight: 1, templates: None, agents: None, retention: None }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Tenant {
    pub name: Name,
    #[serde(flatten)]
    pub policy: TenantPolicy,
    /// Its tokens are refused, and its sandboxes are kept asleep.
    pub suspended: bool,
    /// Its sessions inherit these.
    pub secret_names: Vec<String>,
    pub created_at: Timestamp,
    /// What counts against its `limits` now. Left out of lists.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub used: Option<Limits>,
}

/// A field that is left out keeps its value. One that is given is replaced whole.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct TenantChange {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limits: Option<Limits>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user_limits: Option<Limits>,
    /// 1 to 1000.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub weight: Option<u32>,
    /// `null` allows all.
    #[serde(deserialize_with = "given", skip_serializing_if = "Option::is_none")]
    pub templates: Option<Option<Vec<Name>>>,
    /// `null` allows all.
    #[serde(deserialize_with = "given", skip_serializing_if = "Option::is_none")]
    pub agents: Option<Option<Vec<Name>>>,
    /// Such as `"30d"`. `null` leaves it to `log.retention`.
    #[serde(deserialize_with = "given", skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>")]
    pub retention: Option<Option<humantime_serde::Serde<Duration>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub suspended: Option<bool>,
}

/// Tells `null` from a field that is left out.
fn given<'de, D: Deserializer<'de>, T: Deserialize<'de>>(from: D) -> Result<Option<T>, D::Error> {
    T::deserialize(from).map(Some)
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct TenantQuery {
    /// The `next` of the page before.
    pub after: Option<Name>,
    /// 1 to 1000; by default 100.
    pub limit: Option<u32>,
}

/// By name.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct TenantPage {
    pub tenants: Vec<Tenant>,
    pub next: Option<Name>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewKey {
    /// For people.
    pub name: Option<Name>,
    /// Such as `"90d"`. By default, and at most, 366 days.
    #[serde(default, with = "humantime_serde")]
    #[schemars(with = "Option<String>")]
    pub ttl: Option<Duration>,
}

/// A token with the role `service`, whose user is the key's id.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct ServiceKey {
    pub id: KeyId,
    pub name: Option<Name>,
    pub created_at: Timestamp,
    pub expires_at: Timestamp,
    /// Only in the answer that makes it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
}

/// Those that have neither expired nor been revoked, oldest first.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct KeyList {
    pub keys: Vec<ServiceKey>,
}

named_enum! {
    ErasureStatus {
        Running = "running",
        Done = "done",
    }
}

/// The removal of all that a tenant or one of its users has stored.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Erasure {
    pub id: ErasureId,
    pub tenant: Name,
    /// Absent for the whole tenant.
    pub user: Option<Name>,
    pub status: ErasureStatus,
    pub sessions_left: u64,
    pub created_at: Timestamp,
    pub done_at: Option<Timestamp>,
}
