//! What Redis can say about whether a session is in use.

use std::{collections::BTreeSet, time::Duration};

use holdfast_protocol::{TaskId, Timestamp};

/// The hold that a gateway takes for a session's links.
pub const LINK: &str = "link";
/// A request or connection that the proxy is passing to the sandbox.
pub const PROXY: &str = "proxy";
/// A request to a preview, and for a moment each burst of traffic on its connection.
pub const PREVIEW: &str = "preview";
/// A call to the guest. With a colon and an id, that command is running.
pub const COMMAND: &str = "command";
/// Followed by a terminal in which a job runs.
pub const TERMINAL_PREFIX: &str = "terminal:";
/// A file is being read or written.
pub const FILES: &str = "files";
/// Held for a moment when a client sends something.
pub const MESSAGE: &str = "message";
/// Followed by the name of a tool that the sandbox has called.
pub const TOOL_PREFIX: &str = "tool:";

/// The agent in the sandbox is at work. With a colon and a name, it is running that tool.
pub const AGENT: &str = "agent";
/// Followed by a task that the agent does not have yet. It keeps off sleep, but not a migration.
pub const WAITING_PREFIX: &str = "waiting:";

/// Followed by a task that waits for its user. It keeps the sandbox's memory, and need not keep it awake.
pub const SUSPENDED_PREFIX: &str = "suspended:";

pub fn suspended_task(task: TaskId) -> String {
    format!("{SUSPENDED_PREFIX}{task}")
}

/// The hold in force, if any, for whose sake a sandbox must not lose its memory.
pub fn keeps_memory(stored: &[(String, Timestamp)], now: Timestamp) -> Option<&str> {
    let hold = stored.iter().find(|(name, until)| name.starts_with(SUSPENDED_PREFIX) && *until > now);
    hold.map(|(name, _)| name.as_str())
}

pub fn waiting_task(task: TaskId) -> String {
    format!("{WAITING_PREFIX}{task}")
}

pub fn running_task(task: TaskId) -> String {
    format!("task:{task}")
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum HoldsReading {
    /// Redis is down, or came back too recently for every holder to have spoken again.
    Unsure,
    Seen {
        holds: BTreeSet<String>,
        /// Since a hold was last taken or released.
        quiet_for: Duration,
    },
}

impl HoldsReading {
    pub fn quiet(quiet_for: Duration) -> Self {
        Self::Seen { holds: BTreeSet::new(), quiet_for }
    }

    pub fn held(name: &str) -> Self {
        Self::Seen { holds: BTreeSet::from([name.to_owned()]), quiet_for: Duration::ZERO }
    }
}
