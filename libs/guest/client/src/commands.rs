//! Brings the rows of a sandbox's commands into line with its guest, and says which of them keep it awake.

use std::time::Duration;

use holdfast_machines::{
    holds::{self, HoldsReading},
    sandbox::idle::Usage,
};
use holdfast_service::Backends;
use holdfast_store::{CommandExit, RunningCommand, SandboxRow};

use crate::{
    Guest,
    wire::{Question, Status},
};

/// A gateway that has stored a command and not started it by then has died.
const START_WITHIN: Duration = Duration::from_secs(30);
/// A guest that takes longer than this to say so has no busy terminal.
const ASK_TERMINALS_FOR: Duration = Duration::from_secs(3);
const LONGEST_IDLE: Duration = Duration::from_hours(24 * 366);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Guest(#[from] crate::Error),
    #[error(transparent)]
    Store(#[from] holdfast_store::Error),
}

/// Stores the end of each of the row's commands that has one. Anyone may do this at any time.
///
/// With `wait_after`, it first waits for a while, until there is an end or the guest's version is another.
pub async fn record_ends(
    backends: &Backends,
    guest: &Guest,
    row: &SandboxRow,
    wait_after: Option<u64>,
) -> Result<Status, Error> {
    let overdue = row.commands.iter().filter(|command| command.started_at + START_WITHIN < row.now);
    let status =
        guest.status(&Question { commands: ids(&row.commands), overdue: ids(overdue), wait_after }).await?;
    let end_of = |command: &RunningCommand| {
        if command.boot != status.boot {
            return Some((command.id, None));
        }
        let end = status.ended.get(&command.id.to_string())?;
        let exit = |code| CommandExit { code, timed_out: end.timed_out, output_bytes: end.output_bytes };
        Some((command.id, end.code.map(exit)))
    };
    // One transaction each, so that two callers never hold locks that the other waits for.
    for (id, exit) in row.commands.iter().filter_map(end_of) {
        let mut tx = backends.begin().await?;
        tx.command_end(row.session, id, exit).await?;
        tx.commit().await?;
    }
    Ok(status)
}

/// All that keeps a sandbox awake. Only its guest can tell a busy terminal from an idle one.
pub async fn usage(backends: &Backends, row: &SandboxRow) -> Usage {
    let (terminals, others): (Vec<_>, Vec<_>) =
        row.commands.iter().filter(|it| it.hold).partition(|it| it.tty);
    let mut busy = Vec::from_iter(others.iter().map(|command| format!("{}:{}", holds::COMMAND, command.id)));
    let mut stored = row.holds.clone();

    let guest = row.state.last_endpoints().and_then(|it| Guest::at(&backends.settings, it, &row.guest_key));
    if let Some(guest) = guest.filter(|_| !terminals.is_empty()) {
        let question = Question { commands: ids(terminals), ..Question::default() };
        if let Ok(Ok(status)) = tokio::time::timeout(ASK_TERMINALS_FOR, guest.status(&question)).await {
            for id in &question.commands {
                let name = format!("{}{id}", holds::TERMINAL_PREFIX);
                match status.idle_ms.get(id) {
                    Some(0) => busy.push(name),
                    Some(&idle) => {
                        stored.push((name, row.now - Duration::from_millis(idle).min(LONGEST_IDLE)))
                    }
                    None => {}
                }
            }
        }
    }

    let mut holds_reading = backends.fencing.read_holds(row.session).await;
    if let HoldsReading::Seen { holds, .. } = &mut holds_reading {
        holds.extend(busy);
    }
    Usage { holds_reading, stored }
}

fn ids<'a>(commands: impl IntoIterator<Item = &'a RunningCommand>) -> Vec<String> {
    commands.into_iter().map(|command| command.id.to_string()).collect()
}
