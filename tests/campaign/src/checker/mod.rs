//! Judges a history. It uses none of Holdfast's code, so it cannot share a mistake with it.

mod apps;
mod commands;
mod events;
mod health;
mod lobbies;
mod sandboxes;
mod tasks;
mod tenants;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, fmt};

use serde_json::Value;

use crate::history::{Entry, Fact, Millis};

const VIOLATIONS_SHOWN: usize = 40;

#[derive(Default)]
pub struct Verdict {
    /// Each with the name of the rule that it breaks.
    pub violations: Vec<(&'static str, String)>,
    figures: Vec<(String, String)>,
}

struct Event<'a> {
    id: &'a str,
    cursor: &'a str,
    kind: &'a str,
    time: Millis,
    data: &'a Value,
}

/// By session.
type Logs<'a> = BTreeMap<&'a str, Vec<Event<'a>>>;

pub fn judge(history: &[Entry]) -> Verdict {
    let (mut verdict, mut logs) = (Verdict::default(), Logs::new());
    for entry in history {
        if let Fact::Logged { session, id, cursor, kind, time, data } = &entry.fact {
            logs.entry(session).or_default().push(Event { id, cursor, kind, time: *time, data });
        }
    }
    health::judge(history, &mut verdict);
    events::judge(history, &logs, &mut verdict);
    tasks::judge(history, &logs, &mut verdict);
    sandboxes::judge(history, &logs, &mut verdict);
    commands::judge(history, &logs, &mut verdict);
    apps::judge(history, &mut verdict);
    lobbies::judge(history, &logs, &mut verdict);
    tenants::judge(history, &logs, &mut verdict);
    verdict
}

impl Verdict {
    fn violation(&mut self, rule: &'static str, detail: String) {
        self.violations.push((rule, detail));
    }

    fn figure(&mut self, name: &str, value: impl ToString) {
        self.figures.push((name.into(), value.to_string()));
    }

    /// A figure that may not be zero: a run in which nothing happened proves nothing.
    fn evidence(&mut self, name: &str, count: usize) {
        self.figure(name, count);
        if count == 0 {
            self.violation("no evidence", format!("there were no {name}"));
        }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, value) in &self.figures {
            writeln!(f, "{name:<56}{value}")?;
        }
        for (rule, detail) in self.violations.iter().take(VIOLATIONS_SHOWN) {
            writeln!(f, "VIOLATION, {rule}: {detail}")?;
        }
        writeln!(f, "{} violations", self.violations.len())
    }
}
