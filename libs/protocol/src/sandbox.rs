//! What clients see of a sandbox, and what they can ask of it.

use std::{fmt, time::Duration};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Data, Name, SessionId, Timestamp, named_enum};

named_enum! {
    SandboxStatus {
        Starting = "starting",
        Running = "running",
        Pausing = "pausing",
        /// Asleep. The next request wakes it.
        Paused = "paused",
        Waking = "waking",
        /// Frozen for a moment while a snapshot is taken on request.
        Snapshotting = "snapshotting",
        /// Moving, with its files, to a new instance.
        Migrating = "migrating",
        Stopping = "stopping",
        /// Only `resume` or `restart` starts it again.
        Stopped = "stopped",
    }
}

named_enum! {
    /// Why a sandbox is paused or stopped.
    PauseReason {
        Inactivity = "inactivity",
        Requested = "requested",
        /// The sweeper found it with no controller.
        Orphaned = "orphaned",
        /// It stopped running by itself, and could not be brought back yet. If `stopped`, it kept doing so.
        Interrupted = "interrupted",
        /// Too many tries at sleeping failed. Its files and its last good snapshot are kept.
        SnapshotFailed = "snapshot_failed",
        /// It has never run. The next request tries again.
        StartFailed = "start_failed",
        /// The provider has neither the sandbox nor a snapshot of it.
        Lost = "lost",
        AutomationCompleted = "automation_completed",
        Deleted = "deleted",
        SessionEnded = "session_ended",
    }
}

named_enum! {
    /// A way to put a sandbox to sleep, best first.
    #[derive(PartialOrd, Ord)]
    SleepMethod {
        /// Keeps the processes' memory on disk.
        Memory = "memory",
        /// Freezes the processes, which keep their memory.
        Pause = "pause",
        /// Keeps the files alone.
        Filesystem = "filesystem",
    }
}

named_enum! {
    /// What a running sandbox came back with.
    Restored {
        /// Its processes carried on.
        Memory = "memory",
        /// New processes, on its files as they last were.
        Files = "files",
        /// New processes, on the last filesystem snapshot. Anything newer is lost.
        OlderSnapshot = "older_snapshot",
        /// It is new.
        Nothing = "nothing",
    }
}

named_enum! {
    /// What set off a change of a sandbox. Later releases may add more.
    ChangeCause {
        /// Its session was made.
        Created = "created",
        /// Someone asked to pause, resume, snapshot, restart or delete it.
        Requested = "requested",
        Proxy = "proxy",
        Preview = "preview",
        Command = "command",
        Files = "files",
        Link = "link",
        Message = "message",
        Hold = "hold",
        Task = "task",
        /// The sandbox called a tool.
        Tool = "tool",
        Idle = "idle",
        /// It was about to sleep, and turned out to be in use.
        InUse = "in_use",
        Expiry = "expiry",
        Orphaned = "orphaned",
        /// Its processes died.
        Exit = "exit",
        /// Its provider had it in another state than Holdfast did.
        Check = "check",
        SessionEnded = "session_ended",
        /// Its tenant is suspended, or has used the month's awake time.
        Limit = "limit",
        /// Never sent: what a client reads for a cause that is newer than itself.
        #[serde(other)]
        Other = "other",
    }
}

named_enum! {
    /// What a sandbox was running when it died.
    ExitStep {
        Repo = "repo",
        Setup = "setup",
        OnStart = "on_start",
        Command = "command",
    }
}

/// The variable that tells a sandbox where to listen: `PORT_DEV_SERVER` for `dev-server`.
pub fn port_variable(name: &str) -> String {
    format!("PORT_{}", name.to_ascii_uppercase().replace('-', "_"))
}

/// One death of a sandbox.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub struct SandboxExit {
    pub step: ExitStep,
    /// Absent if the provider cannot say. A fatal signal gives 128 and its number.
    pub exit_code: Option<i32>,
    pub out_of_memory: bool,
    /// The end of what it wrote, without secrets.
    pub output: String,
}

impl Default for SandboxExit {
    fn default() -> Self {
        Self { step: ExitStep::Command, exit_code: None, out_of_memory: false, output: String::new() }
    }
}

impl SandboxExit {
    /// With at most the last `bytes` of its output.
    pub fn cut_to(&self, bytes: usize) -> Self {
        let from = self.output.ceil_char_boundary(self.output.len().saturating_sub(bytes));
        Self { output: self.output[from..].into(), ..*self }
    }
}

impl fmt::Display for SandboxExit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.step {
            ExitStep::Repo => "cloning the repository",
            ExitStep::Setup => "the template's `setup`",
            ExitStep::OnStart => "the template's `on_start`",
            ExitStep::Command => "the sandbox's command",
        })?;
        match self.exit_code {
            _ if self.out_of_memory => f.write_str(" ran out of memory")?,
            Some(code) => write!(f, " ended with exit code {code}")?,
            None => f.write_str(" has ended")?,
        }
        match self.output.trim() {
            "" => Ok(()),
            output => write!(f, ": {output}"),
        }
    }
}

/// How far the pull of a sandbox's image has come.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ImagePull {
    pub image: String,
    pub downloaded_bytes: u64,
    /// Of the layers that have begun, so it may grow.
    pub total_bytes: u64,
    pub done: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct LogsQuery {
    /// Give the output of its last death, even if it runs now.
    #[serde(default)]
    pub previous: bool,
    /// The `next` of the answer before, to get only what is new.
    pub after: Option<Name>,
}

/// The output of the template's command, without secrets.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct SandboxLogs {
    pub output: String,
    /// Set if the output is from before its last death. Its own `output` is then empty.
    pub exit: Option<SandboxExit>,
    /// How many bytes before `output` have fallen out of the buffer.
    pub dropped_bytes: u64,
    /// Absent unless the output is of the command that runs now.
    pub next: Option<Name>,
}

/// The `data` of each event `sandbox.STATUS`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct SandboxState {
    pub status: SandboxStatus,
    pub pause_reason: Option<PauseReason>,
    /// How it sleeps, while `paused`.
    pub method: Option<SleepMethod>,
    /// How it last came to be `running`.
    pub restored: Option<Restored>,
    /// Its name at the provider. It changes when the sandbox is made again from its files.
    pub sandbox_id: Option<String>,
    /// The last good filesystem snapshot.
    pub snapshot_id: Option<String>,
    /// The last failure, until the next sleep or wake that works.
    pub error: Option<String>,
    /// What set off the change that led to this status.
    pub cause: Option<ChangeCause>,
    /// The user who did, if it was one.
    pub by: Option<Name>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Sandbox {
    pub template: Name,
    #[serde(flatten)]
    pub state: SandboxState,
    /// Empty unless it is `running`.
    pub awake_because: Vec<AwakeBecause>,
    /// When it will fall asleep if nothing happens first. Unknown while a hold has no end.
    pub sleep_at: Option<Timestamp>,
    /// The hold of a task that waits. For its sake the sandbox stays frozen or awake rather than lose its memory.
    pub keeps_memory_for: Option<String>,
    /// The end of this instance's lifetime, if its template sets one.
    pub expires_at: Option<Timestamp>,
    /// What it reported with `automation.complete`.
    pub completion: Option<Completion>,
}

/// A hold; or `idle_grace` when none is left; or `unsure` while Redis cannot say.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct AwakeBecause {
    pub name: String,
    pub until: Option<Timestamp>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewHold {
    /// Such as `"10m"`, which is the default; at most 24 hours.
    #[serde(default, with = "humantime_serde")]
    #[schemars(with = "Option<String>")]
    pub ttl: Option<Duration>,
}

/// A path that reaches one port of one sandbox with no header, for a browser.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct ProxyTicket {
    pub path: String,
    pub expires_at: Timestamp,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ToolCall {
    /// A repeat of this id joins the call, or gets its result.
    #[schemars(with = "crate::EventId")]
    pub tool_call_id: String,
    pub args: Option<Data>,
}

/// What the operator's URL for a tool receives.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ForwardedToolCall {
    pub session: SessionId,
    pub tenant: Name,
    pub user: Name,
    pub tool: String,
    #[serde(flatten)]
    pub call: ToolCall,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ToolResult {
    pub success: bool,
    #[serde(default)]
    pub result: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub data: Option<Data>,
}

named_enum! {
    AutomationOutcome {
        Succeeded = "succeeded",
        Failed = "failed",
        NeedsHuman = "needs_human",
    }
}

/// The `args` of `automation.complete`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Completion {
    #[schemars(with = "String")]
    pub run_id: uuid::Uuid,
    pub completion_id: Name,
    pub outcome: AutomationOutcome,
    pub summary_markdown: Option<String>,
}

/// What the operator's resume gate receives.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ResumeQuestion {
    pub session: SessionId,
    pub tenant: Name,
    pub user: Name,
    pub template: Name,
    /// The sandbox has never run. Asked only with `sandboxes.gate_first_start`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub first: bool,
}

/// The body of the route, and the call to orphan-sweeper.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Sweep {
    /// Report what would be done, and do nothing.
    #[serde(default)]
    pub dry_run: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct SweepReport {
    pub dry_run: bool,
    /// Sandboxes that are awake, or on their way to or from sleep.
    pub rows_checked: u64,
    /// Sandboxes and snapshots that the providers have.
    pub objects_checked: u64,
    /// The first 1,000.
    pub findings: Vec<Finding>,
    pub findings_left_out: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Finding {
    pub action: SweepAction,
    /// A session, a provider, or the name of a sandbox or snapshot.
    pub subject: String,
    pub error: Option<String>,
}

named_enum! {
    SweepAction {
        /// It has no runtime lease, but it has an owner, who is asked to look.
        AskOwner = "ask_owner",
        PauseOrphan = "pause_orphan",
        /// It has no owner, but it is in use.
        LeaveInUse = "leave_in_use",
        /// Nobody is carrying out its sleep or its wake.
        FinishTransition = "finish_transition",
        RemoveSandbox = "remove_sandbox",
        RemoveSnapshot = "remove_snapshot",
        /// Only ever reported with an error.
        List = "list",
    }
}
