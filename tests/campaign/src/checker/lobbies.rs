//! Only a crash of Wolf costs a desktop, a Wolf that runs is never restarted, and every lobby is kept again.

use std::collections::HashSet;

use super::{Logs, Verdict};
use crate::history::{Entry, Fact};

pub fn judge(history: &[Entry], logs: &Logs, verdict: &mut Verdict) {
    let (mut crashes, mut kept, mut restarts) = (Vec::new(), HashSet::new(), 0);
    for Entry { at, fact } in history {
        match fact {
            Fact::Fault { kind, from, .. } if kind == "wolf crashed" => crashes.push(*from..=*at),
            Fact::LobbyKept { session } => drop(kept.insert(session.as_str())),
            Fact::WolfRestarted { was_running: false } => restarts += 1,
            Fact::WolfRestarted { was_running: true } => {
                verdict.violation("needless restart", format!("Wolf was running, at {at}"));
            }
            _ => {}
        }
    }
    let mut losses = 0;
    for (session, log) in logs {
        if log.iter().any(|event| event.kind.starts_with("keepalive.")) && !kept.contains(session) {
            verdict.violation("lobby not kept", session.to_string());
        }
        for (earlier, lost) in log.iter().filter(|event| event.kind == "lobby.lost").enumerate() {
            let causes = crashes.iter().filter(|it| *it.end() >= log[0].time && *it.start() <= lost.time);
            if causes.count() <= earlier {
                verdict.violation("desktop lost", format!("{session}, at {}, with no crash", lost.time));
            }
            losses += 1;
        }
    }
    verdict.evidence("lobbies kept", kept.len());
    verdict.figure("  made again after a crash of Wolf", losses);
    verdict.figure("restarts of a crashed Wolf", restarts);
}
