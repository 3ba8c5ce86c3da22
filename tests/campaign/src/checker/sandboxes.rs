//! One live sandbox, no sleep under a user, nothing lost in sleep, and no write by a stale owner.

use std::collections::{BTreeMap, HashMap};

use super::{Logs, Verdict};
use crate::{
    cluster::{IDLE_AFTER, LEASE},
    history::{Entry, Fact, Millis},
};

/// A sandbox rightly sleeps a whole grace after its last use, so a sleep this soon after was decided during it.
const TOO_SOON: Millis = IDLE_AFTER.as_millis() as Millis / 2;

pub fn judge(history: &[Entry], logs: &Logs, verdict: &mut Verdict) {
    let (mut counts, mut reads, mut looks) = (HashMap::new(), 0, 0);
    for entry in history {
        match &entry.fact {
            Fact::FileRead { session, name, intact } => {
                reads += 1;
                if !intact {
                    verdict.violation("file lost", format!("{name} of {session}, at {}", entry.at));
                }
            }
            Fact::Counted { session, count } if counts.insert(session, count) >= Some(count) => {
                verdict.violation("memory lost", format!("{session} counted {count} again, at {}", entry.at));
            }
            Fact::Running { instances, .. } => {
                looks += 1;
                if instances.len() > 1 {
                    verdict.violation("two live sandboxes", format!("{instances:?}, at {}", entry.at));
                }
            }
            _ => {}
        }
    }
    verdict.evidence("files read back from sandboxes", reads);
    verdict.evidence("checks that found a running sandbox", looks);
    restorable(logs, verdict);
    awake_in_use(history, logs, verdict);
    owners(history, logs, verdict);
}

fn restorable(logs: &Logs, verdict: &mut Verdict) {
    let mut sleeps = 0;
    for (session, log) in logs {
        let mut first_instance = None;
        for event in log {
            let (reason, restored) = (&event.data["pause_reason"], &event.data["restored"]);
            let is_loss = match event.kind {
                "sandbox.running" => {
                    let instance = &event.data["sandbox_id"];
                    let is_first = *first_instance.get_or_insert(instance) == instance;
                    restored == "older_snapshot" || (restored == "nothing" && !is_first)
                }
                "sandbox.stopped" => reason != "session_ended" && reason != "start_failed",
                _ => false,
            };
            if is_loss {
                verdict.violation("not restorable", format!("{session}: {}", event.data));
            }
            sleeps += usize::from(event.kind == "sandbox.paused");
        }
    }
    verdict.evidence("sleeps", sleeps);
}

fn awake_in_use(history: &[Entry], logs: &Logs, verdict: &mut Verdict) {
    let (mut stays, mut excused) = (0, 0);
    for entry in history {
        let Fact::InUse { session, gateway, from } = &entry.fact else { continue };
        stays += 1;
        for event in logs.get(session.as_str()).into_iter().flatten() {
            let is_unasked = matches!(event.data["pause_reason"].as_str(), Some("inactivity" | "orphaned"));
            if !is_unasked || !(*from..entry.at + TOO_SOON).contains(&event.time) {
                continue;
            }
            if was_silenced(history, gateway, *from, event.time) {
                excused += 1;
            } else {
                verdict.violation("slept in use", format!("{session}, through {gateway}, at {}", event.time));
            }
        }
    }
    verdict.figure("long proxied answers", stays);
    verdict.figure("  cut by sleep while their gateway was silenced", excused);
}

/// A gateway that is dead, frozen, or away from both Redis and Postgres cannot tell anyone of its holds.
fn was_silenced(history: &[Entry], gateway: &str, from: Millis, to: Millis) -> bool {
    let suffered = |kinds: &[&str]| {
        history.iter().any(|entry| {
            matches!(&entry.fact, Fact::Fault { kind, target, from: began }
                if (target == gateway || kind == "postgres crashed")
                    && kinds.iter().any(|wanted| kind.starts_with(wanted))
                    && *began < to
                    && entry.at + LEASE.as_millis() as Millis > from)
        })
    };
    suffered(&["kill", "freeze"]) || (suffered(&["redis"]) && suffered(&["postgres"]))
}

/// Also, since the trigger saw every state that was committed, that the log has each of them in order.
fn owners(history: &[Entry], logs: &Logs, verdict: &mut Verdict) {
    let (mut owners, mut statuses, mut writes) = (HashMap::new(), BTreeMap::new(), 0);
    for entry in history {
        let Fact::RowWritten { row, role, raised_epoch, status } = &entry.fact else { continue };
        if *raised_epoch {
            owners.insert(row, role);
            continue;
        }
        writes += 1;
        if owners.get(row) != Some(&role) {
            verdict.violation("stale owner", format!("{role} wrote {row} under {:?}", owners.get(row)));
        }
        statuses.entry(row.as_str()).or_insert_with(|| vec!["starting"]).push(status.as_str());
    }
    for (session, mut committed) in statuses {
        let Some(log) = logs.get(session) else { continue };
        let changes = log.iter().filter(|event| event.kind.starts_with("sandbox."));
        let mut logged = Vec::from_iter(changes.filter_map(|event| event.data["status"].as_str()));
        committed.dedup();
        logged.dedup();
        if committed != logged {
            verdict.violation(
                "change not logged",
                format!("{session} was {committed:?}, and logged {logged:?}"),
            );
        }
    }
    verdict.evidence("writes under a lock", writes);
}
