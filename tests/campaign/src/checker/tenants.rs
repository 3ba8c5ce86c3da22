//! Each session is billed what its log says, and no limit is exceeded.

use std::collections::HashMap;

use super::{Event, Logs, Verdict};
use crate::{
    cluster::LIMITS,
    history::{Entry, Fact},
};

/// The log's times are cut to this.
const MILLISECOND: f64 = 0.001;

pub fn judge(history: &[Entry], logs: &Logs, verdict: &mut Verdict) {
    let (mut bills, mut refusals) = (HashMap::new(), 0);
    for entry in history {
        match &entry.fact {
            Fact::Billed { session, awake_seconds, asleep_seconds, tasks, events } => {
                bills.insert(session.as_str(), ([*awake_seconds, *asleep_seconds], [*tasks, *events]));
            }
            Fact::Held { limit, count }
                if LIMITS.iter().any(|(name, most)| name == limit && count > most) =>
            {
                verdict.violation("limit exceeded", format!("the tenant had {count} {limit}"));
            }
            Fact::RefusedAtLimit { .. } => refusals += 1,
            _ => {}
        }
    }
    verdict.evidence("refusals at a limit", refusals);
    for (limit, most) in LIMITS {
        let is_at_it = |entry: &Entry| matches!(&entry.fact, Fact::Held { limit: name, count } if name == limit && *count == most);
        if !history.iter().any(is_at_it) {
            verdict.violation("no evidence", format!("the limit on {limit} was never reached"));
        }
    }

    for (session, log) in logs {
        let (seconds, spans) = seconds_in(log);
        let counts = [log.iter().filter(|event| event.kind == "task.created").count(), log.len()];
        let bill @ (billed_seconds, billed_counts) = bills.get(session).copied().unwrap_or_default();
        let is_near = |index: usize| (billed_seconds[index] - seconds[index]).abs() <= spans * MILLISECOND;
        if billed_counts != counts || !is_near(0) || !is_near(1) {
            verdict.violation(
                "wrong usage",
                format!("{session} is billed {bill:?}, and logged {:?}", (seconds, counts)),
            );
        }
    }
    verdict.figure("sessions whose usage was compared", logs.len());
}

/// Awake and asleep, and in how many spans.
fn seconds_in(log: &[Event]) -> ([f64; 2], f64) {
    let (mut seconds, mut spans, mut present) = ([0.0; 2], 0.0, None);
    for event in log.iter().filter(|event| event.kind.starts_with("sandbox.")) {
        let index = match event.data["status"].as_str() {
            Some("starting" | "waking" | "running" | "migrating") => Some(0),
            Some("paused") => Some(1),
            Some("stopped") => None,
            _ => continue,
        };
        if let Some((index, since)) = std::mem::replace(&mut present, index.zip(Some(event.time))) {
            seconds[index] += (event.time - since) as f64 * MILLISECOND;
            spans += 1.0;
        }
    }
    (seconds, spans)
}
