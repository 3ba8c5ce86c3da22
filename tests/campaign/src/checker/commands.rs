//! A command runs at most once, and once if its caller was told so. The log has its one start and its one end.

use std::collections::HashMap;

use super::{Logs, Verdict};
use crate::history::{Entry, Fact};

pub fn judge(history: &[Entry], logs: &Logs, verdict: &mut Verdict) {
    let mut ran = HashMap::new();
    for entry in history {
        if let Fact::CommandsRan { session, numbers } = &entry.fact {
            ran.insert(session, numbers);
        }
    }
    let (mut exited, mut lost) = (0, 0);
    for entry in history {
        let Fact::CommandEnded { session, id, number, exit_code } = &entry.fact else { continue };
        match ran.get(session).map(|numbers| numbers.iter().filter(|it| *it == number).count()) {
            Some(2..) => verdict.violation("command run twice", format!("{id} in {session}")),
            Some(0) if *exit_code == Some(0) => {
                verdict.violation("command never ran", format!("{id} in {session}"))
            }
            _ => {}
        }
        let events =
            logs.get(session.as_str()).into_iter().flatten().filter(|event| event.data["id"] == **id);
        let logged = Vec::from_iter(events.map(|event| (event.kind, event.data["exit_code"].as_i64())));
        let end = if exit_code.is_some() { "command.exited" } else { "command.lost" };
        if logged != [("command.started", None), (end, exit_code.map(i64::from))] {
            verdict.violation(
                "command not logged",
                format!("{id} ended with {exit_code:?}, and logged {logged:?}"),
            );
        }
        *if exit_code.is_some() { &mut exited } else { &mut lost } += 1;
    }
    verdict.evidence("commands that exited", exited);
    verdict.figure("  and those that were lost", lost);
}
