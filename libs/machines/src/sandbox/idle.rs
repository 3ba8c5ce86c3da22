//! The idle predicate: a sandbox may sleep when it has had no hold for its grace.

use std::time::Duration;

use holdfast_protocol::{
    Timestamp,
    sandbox::{AwakeBecause, ChangeCause},
};
use serde::{Deserialize, Serialize};

use crate::holds::{self, HoldsReading};

/// How soon to look again when Redis could not say.
const UNSURE_RECHECK: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    pub grace: Duration,
    /// An orphan is not given the whole grace, only long enough to show that it is not in use.
    pub orphan_grace: Duration,
    pub sleep_while_attached: bool,
    /// It has a way to sleep that keeps its processes.
    pub sleep_keeps_memory: bool,
}

/// Why it is about to sleep, which decides how long it must have been quiet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    Idle,
    Orphan,
    Expiry,
}

impl From<Cause> for ChangeCause {
    fn from(cause: Cause) -> Self {
        match cause {
            Cause::Idle => Self::Idle,
            Cause::Orphan => Self::Orphaned,
            Cause::Expiry => Self::Expiry,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Usage {
    /// The holds that live processes have.
    pub holds_reading: HoldsReading,
    /// Holds that are stored with their end, so they outlive whoever took them. An agent's state is
    /// one: if its stream is lost, what was last known of it stands. One that has ended says when it did.
    pub stored: Vec<(String, Timestamp)>,
}

impl Usage {
    /// Empty if it may sleep now.
    pub fn awake_because(
        &self,
        policy: Policy,
        cause: Cause,
        running_since: Timestamp,
        now: Timestamp,
    ) -> Vec<AwakeBecause> {
        let reason = |name: &str, until| AwakeBecause { name: name.to_owned(), until };
        let in_force = self.stored_that_count(policy, now).filter(|(_, until)| *until > now);
        let mut reasons: Vec<_> = in_force.map(|(name, until)| reason(name, Some(*until))).collect();
        let HoldsReading::Seen { holds, quiet_for } = &self.holds_reading else {
            reasons.push(reason("unsure", None));
            return reasons;
        };
        let counts = |name: &&String| !(policy.sleep_while_attached && *name == holds::LINK);
        reasons.extend(holds.iter().filter(counts).map(|name| reason(name, None)));

        let last_activity = self
            .stored_that_count(policy, now)
            .map(|(_, until)| *until)
            .fold(running_since.max(now - *quiet_for), Ord::max);
        let grace_ends = last_activity + policy.grace_for(cause);
        if reasons.is_empty() && grace_ends > now {
            reasons.push(reason("idle_grace", Some(grace_ends)));
        }
        reasons
    }

    /// When it will sleep if nothing happens first. `None` while a hold has no end.
    pub fn sleep_at(&self, policy: Policy, running_since: Timestamp, now: Timestamp) -> Option<Timestamp> {
        let reasons = self.awake_because(policy, Cause::Idle, running_since, now);
        let end = reasons.iter().try_fold(now, |latest, reason| Some(latest.max(reason.until?)))?;
        Some(if self.any_stored(policy, now) { end + policy.grace } else { end })
    }

    /// No hold that is released after now can let it sleep before this.
    pub(super) fn look_again_at(
        &self,
        policy: Policy,
        running_since: Timestamp,
        now: Timestamp,
    ) -> Timestamp {
        let wait = if self.holds_reading == HoldsReading::Unsure { UNSURE_RECHECK } else { policy.grace };
        self.sleep_at(policy, running_since, now).map_or(now + wait, |due| due.min(now + wait))
    }

    /// Whether ending its processes now would cut something short.
    pub(super) fn has_work_in_progress(&self, now: Timestamp) -> bool {
        self.stored.iter().any(|(name, until)| *until > now && !name.starts_with(holds::WAITING_PREFIX))
            || match &self.holds_reading {
                HoldsReading::Seen { holds, .. } => holds.iter().any(|name| name != holds::LINK),
                HoldsReading::Unsure => true,
            }
    }

    fn any_stored(&self, policy: Policy, now: Timestamp) -> bool {
        self.stored_that_count(policy, now).any(|(_, until)| *until > now)
    }

    /// While a task waits for its user, its agent only seems busy, and the tasks behind it cannot begin.
    fn stored_that_count(
        &self,
        policy: Policy,
        now: Timestamp,
    ) -> impl Iterator<Item = &(String, Timestamp)> {
        let may_sleep = policy.sleep_keeps_memory && holds::keeps_memory(&self.stored, now).is_some();
        let waits_too = |name: &str| {
            name.split(':').next() == Some(holds::AGENT)
                || [holds::SUSPENDED_PREFIX, holds::WAITING_PREFIX]
                    .iter()
                    .any(|prefix| name.starts_with(prefix))
        };
        self.stored.iter().filter(move |(name, until)| !(may_sleep && *until > now && waits_too(name)))
    }
}

impl Policy {
    fn grace_for(self, cause: Cause) -> Duration {
        match cause {
            Cause::Idle => self.grace,
            Cause::Orphan => self.orphan_grace.min(self.grace),
            Cause::Expiry => Duration::ZERO,
        }
    }
}
