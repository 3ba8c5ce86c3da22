//! What tenants have used, for billing.

use chrono::NaiveDate;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Name, SessionId, Timestamp, named_enum};

pub const MAX_ROWS: usize = 50_000;

named_enum! {
    /// What `by` can name.
    Dimension {
        Tenant = "tenant",
        User = "user",
        Session = "session",
        Template = "template",
        Day = "day",
    }
}

named_enum! {
    UsageFormat {
        Json = "json",
        Csv = "csv",
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct UsageQuery {
    /// A time, or a day in UTC such as `2027-01-01`. By default the start of the month that `to` is in.
    pub from: Option<String>,
    /// A time, which is left out, or a day, which is included. By default now.
    pub to: Option<String>,
    /// Any of `tenant`, `user`, `session`, `template` and `day`, with commas between.
    pub by: Option<String>,
    /// Only this user's.
    pub user: Option<Name>,
    /// By default `json`. A CSV has the rows, or without `by` the totals.
    pub format: Option<UsageFormat>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Amounts {
    pub awake_seconds: f64,
    pub asleep_seconds: f64,
    /// Those that were accepted.
    pub tasks: u64,
    pub input_tokens: u64,
    pub output_tokens: u64,
    pub reasoning_tokens: u64,
    pub cache_read_tokens: u64,
    pub cache_write_tokens: u64,
    /// Other than those about links.
    pub events: u64,
    /// What was added: events and artifacts, before compression.
    pub stored_bytes: u64,
}

impl std::ops::Add for Amounts {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        let count = |pick: fn(&Self) -> u64| pick(&self).saturating_add(pick(&other));
        // To the microsecond, as they are stored.
        let seconds = |pick: fn(&Self) -> f64| ((pick(&self) + pick(&other)) * 1e6).round() / 1e6;
        Self {
            awake_seconds: seconds(|it| it.awake_seconds),
            asleep_seconds: seconds(|it| it.asleep_seconds),
            tasks: count(|it| it.tasks),
            input_tokens: count(|it| it.input_tokens),
            output_tokens: count(|it| it.output_tokens),
            reasoning_tokens: count(|it| it.reasoning_tokens),
            cache_read_tokens: count(|it| it.cache_read_tokens),
            cache_write_tokens: count(|it| it.cache_write_tokens),
            events: count(|it| it.events),
            stored_bytes: count(|it| it.stored_bytes),
        }
    }
}

/// It has those of its keys that `by` names.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct UsageRow {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tenant: Option<Name>,
    /// An erased user has the id of the erasure.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session: Option<SessionId>,
    /// Also absent for sessions that have no sandbox.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub template: Option<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub day: Option<NaiveDate>,
    #[serde(flatten)]
    pub amounts: Amounts,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct UsageReport {
    pub from: Timestamp,
    pub to: Timestamp,
    #[serde(flatten)]
    pub total: Amounts,
    /// Empty without `by`.
    pub rows: Vec<UsageRow>,
}
