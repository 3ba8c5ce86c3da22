//! An app has one live instance. A replaced one is cut off once its gateway learns of that, from the log.

use std::collections::{HashMap, HashSet};

use super::Verdict;
use crate::history::{Entry, Fact, Millis};

/// Several faults in a row can keep the news from a gateway.
const CUT_OFF_WITHIN: Millis = 60_000;

pub fn judge(history: &[Entry], verdict: &mut Verdict) {
    let (mut linked_at, mut hearers) = (HashMap::new(), HashMap::new());
    let (mut at_rest, mut users, mut overlaps) = (HashSet::new(), HashSet::new(), 0);
    for entry in history {
        match &entry.fact {
            Fact::AppLinked { user, link } => {
                linked_at.insert(link, entry.at);
                users.insert(user);
            }
            Fact::AppHeard { user, link, message } => {
                let Some(other) = hearers.insert((user, message), link) else { continue };
                let both_since = linked_at.get(link).max(linked_at.get(other)).copied().unwrap_or_default();
                overlaps += 1;
                if other == link || entry.at - both_since > CUT_OFF_WITHIN {
                    let detail = format!("links {other} and {link} of {user} both got message {message}");
                    verdict.violation("two live instances", detail);
                }
            }
            Fact::AppAtRest { user } => drop(at_rest.insert(user)),
            _ => {}
        }
    }
    for user in users.difference(&at_rest) {
        verdict
            .violation("app not back", format!("the app of {user} did not end up with one link that works"));
    }
    verdict.evidence("app links accepted", linked_at.len());
    verdict.evidence("messages to apps", hearers.len());
    verdict.figure("  that also reached an instance just replaced", overlaps);
}
