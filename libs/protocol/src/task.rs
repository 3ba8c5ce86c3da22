//! A task: one prompt given to an agent, from the queue to its outcome.

mod input;
mod progress;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::{input::*, progress::*};
use crate::{Name, SessionId, TaskId, Timestamp, named_enum};

pub const MAX_PROMPT_BYTES: usize = 256 << 10;
pub const MAX_PROMPT_FILES: usize = 16;
/// Of all a prompt's files together, before base64.
pub const MAX_PROMPT_FILE_BYTES: usize = 4 << 20;

named_enum! {
    TaskStatus {
        Queued = "queued",
        Running = "running",
        Completed = "completed",
        Failed = "failed",
        Cancelled = "cancelled",
    }
}

impl TaskStatus {
    pub const fn is_final(self) -> bool {
        !matches!(self, Self::Queued | Self::Running)
    }
}

named_enum! {
    /// Why a task failed or was cancelled.
    TaskCode {
        /// It waited too long for a place.
        QueueTimeout = "queue_timeout",
        /// Its budget ran out.
        DeadlineExceeded = "deadline_exceeded",
        /// The agent or its model reported a failure.
        AgentError = "agent_error",
        /// The agent died in mid-turn.
        AgentInterrupted = "agent_interrupted",
        /// Nothing was heard from the agent for too long.
        AgentLost = "agent_lost",
        /// The agent refused Holdfast's credentials.
        AgentUnauthorized = "agent_unauthorized",
        /// The agent sent something that makes no sense.
        AgentGarbage = "agent_garbage",
        /// The sandbox could not be woken, or the settings no longer have the agent.
        AgentUnavailable = "agent_unavailable",
        /// Waking its sandbox would pass a limit of its tenant or its user.
        QuotaExceeded = "quota_exceeded",
        /// The resume gate would not have its sandbox woken, or its tenant is suspended.
        ResumeRefused = "resume_refused",
        /// By a cancel, or by a later task with `interrupt`.
        Requested = "requested",
        /// Someone stopped it at the agent.
        Aborted = "aborted",
        SessionEnded = "session_ended",
    }
}

named_enum! {
    /// How long a task may take once the agent has it: by default 10, 30 or 60 minutes.
    Budget {
        Short = "short",
        Medium = "medium",
        Long = "long",
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewTask {
    pub prompt: String,
    /// One of the settings' agents. By default the one in the session's sandbox, or else the only one.
    pub agent: Option<Name>,
    /// By default `long`.
    pub budget: Option<Budget>,
    /// Relative paths of files that the task should leave. Each is stored, or recorded as missing.
    #[serde(default)]
    pub artifacts: Vec<String>,
    /// For the model to see.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub files: Vec<PromptFile>,
    /// As the agent names it, such as `anthropic/claude-sonnet-4-5` for OpenCode.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub model: Option<Name>,
    /// As the agent names it, such as `plan`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mode: Option<Name>,
    /// Cancel the session's earlier tasks, rather than wait behind them.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub interrupt: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PromptFile {
    pub name: Name,
    /// Such as `image/png` or `text/plain`.
    pub media_type: String,
    /// In base64.
    pub data: String,
}

/// The `data` of the events `task.queued`, `task.running`, `task.completed`, `task.failed` and `task.cancelled`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TaskState {
    pub id: TaskId,
    pub status: TaskStatus,
    /// While it is queued, or waits to get its place back: 1 is next.
    pub position: Option<u32>,
    pub code: Option<TaskCode>,
    /// For people, and cleaned of secrets.
    pub message: Option<String>,
    /// It is running, and its agent cannot be reached just now.
    pub degraded: bool,
    /// It has an outcome by then, unless no task-runner is up. It comes closer as the task moves on, and is put
    /// off only by a wait for its user or behind another task of its session.
    pub deadline_at: Timestamp,
    /// It is running, and its agent waits for this to be answered.
    pub waiting_for: Option<Input>,
    /// It is running, and its sandbox was paused on request. It goes on when that runs again.
    #[serde(default)]
    pub paused: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Task {
    #[serde(flatten)]
    pub state: TaskState,
    pub session: SessionId,
    /// The agent's name, or `sandbox:` and a template's.
    pub lane: String,
    pub budget_ms: u64,
    pub created_at: Timestamp,
    pub started_at: Option<Timestamp>,
    pub ended_at: Option<Timestamp>,
    /// How long to wait before asking again, until it has an outcome.
    pub poll_after_ms: Option<u64>,
    /// All of the answer so far. Left out of lists.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub output: Option<String>,
    /// Left out of lists.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prompt: Option<String>,
    pub artifacts: Vec<Artifact>,
    /// So far, if its agent tells.
    pub usage: Option<Usage>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Artifact {
    /// What it is downloaded by.
    pub number: u32,
    pub path: String,
    pub size: Option<u64>,
    pub sha256: Option<String>,
    /// Why there is nothing to download.
    pub missing: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct TaskQuery {
    /// The `next` of the page before.
    pub after: Option<TaskId>,
    /// 1 to 1000; by default 100.
    pub limit: Option<u32>,
    /// Only those with no outcome yet.
    #[serde(default)]
    pub pending: bool,
}

/// For the tasks of all the sessions that the caller may reach.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct AllTasksQuery {
    /// The `next` of the page before.
    pub after: Option<TaskId>,
    /// 1 to 1000; by default 100.
    pub limit: Option<u32>,
    /// Only those with no outcome yet.
    #[serde(default)]
    pub pending: bool,
    pub status: Option<TaskStatus>,
    pub tenant: Option<Name>,
    pub user: Option<Name>,
}

/// Newest first.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct TaskPage {
    pub tasks: Vec<Task>,
    pub next: Option<TaskId>,
}

/// A prompt and all that the agent did about it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Turn {
    /// Absent for a turn that was started through the proxy.
    pub task: Option<Task>,
    pub from: Option<Name>,
    pub started_at: Timestamp,
    pub prompt: String,
    /// The names of the prompt's files.
    pub files: Vec<String>,
    pub output: String,
    pub reasoning: String,
    pub tools: Vec<ToolCall>,
    pub inputs: Vec<InputRecord>,
    pub notices: Vec<Notice>,
    pub plan: Vec<PlanEntry>,
    pub usage: Option<Usage>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct TurnQuery {
    /// The `next` of the page before.
    pub after: Option<TaskId>,
    /// 1 to 1000; by default 100. A page also ends once it has 4 MiB.
    pub limit: Option<u32>,
}

/// Newest first.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct TurnPage {
    pub turns: Vec<Turn>,
    pub next: Option<TaskId>,
}
