//! The whole deployment at a glance.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Timestamp;

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Overview {
    pub now: Timestamp,
    #[serde(flatten)]
    pub counts: Counts,
    /// By status, without the deleted.
    pub sessions: BTreeMap<String, i64>,
    /// The processes that were heard from lately.
    pub replicas: Vec<Replica>,
    /// The latest 120, oldest first.
    pub samples: Vec<Sample>,
}

/// A status that nothing has is left out.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Counts {
    /// Open now.
    pub links: i64,
    pub sandboxes: BTreeMap<String, i64>,
    pub apps: BTreeMap<String, i64>,
    /// Those that are `queued` or `running`.
    pub tasks: BTreeMap<String, i64>,
    /// State changes that have not reached the log yet.
    pub outbox: i64,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Replica {
    pub service: String,
    pub host: String,
    pub version: String,
    pub started_at: Timestamp,
    pub heard_at: Timestamp,
}

/// One `heartbeat.sample_interval`, which ended at `at`.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Sample {
    pub at: Timestamp,
    pub links: i64,
    pub wakes: i64,
    /// Absent if nothing woke.
    pub average_wake_ms: Option<f64>,
    /// Sandboxes asleep, times the interval.
    pub sandbox_seconds_saved: f64,
}
