//! What an agent tells of its work.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{TaskId, Timestamp, named_enum};

/// The `data` of `task.text` and `task.reasoning`: cut the text so far at `offset`, and add `text`. Nothing is ever
/// cut off unless the agent has started over.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TaskText {
    pub id: TaskId,
    /// In bytes of UTF-8.
    pub offset: usize,
    pub text: String,
}

named_enum! {
    ToolState {
        Running = "running",
        Completed = "completed",
        /// Also if it exited with a code other than 0, was refused, or was cancelled.
        Failed = "failed",
    }
}

/// The `data` of `task.tool`. Each has all that is known of its call, and replaces the one before.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TaskTool {
    pub id: TaskId,
    pub call: String,
    pub tool: String,
    pub state: ToolState,
    #[serde(flatten)]
    pub detail: ToolDetail,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ToolCall {
    pub call: String,
    pub tool: String,
    pub state: ToolState,
    #[serde(flatten)]
    pub detail: ToolDetail,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct ToolDetail {
    pub title: Option<String>,
    /// Its arguments.
    pub input: Option<Value>,
    /// Once it has ended.
    pub output: Option<String>,
    pub exit_code: Option<i32>,
    pub files: Vec<FileDiff>,
    /// Part of the input, the output or the diffs is left out.
    pub truncated: bool,
    /// Its task ended before it did.
    pub cancelled: bool,
    /// How many bytes of the answer came before it.
    pub text_offset: usize,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct FileDiff {
    pub path: String,
    /// Unified. Empty if the agent names only the file.
    pub diff: String,
}

/// A task's total so far. The counts do not overlap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Usage {
    pub input_tokens: u64,
    pub output_tokens: u64,
    pub reasoning_tokens: u64,
    pub cache_read_tokens: u64,
    pub cache_write_tokens: u64,
    /// In US dollars, as the agent reckons it.
    pub cost: Option<f64>,
}

/// The `data` of `task.usage`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TaskUsage {
    pub id: TaskId,
    #[serde(flatten)]
    pub usage: Usage,
}

named_enum! {
    PlanStatus {
        Pending = "pending",
        InProgress = "in_progress",
        Completed = "completed",
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct PlanEntry {
    pub text: String,
    pub status: PlanStatus,
}

/// The `data` of `task.plan`: the whole plan, in place of the last.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TaskPlan {
    pub id: TaskId,
    pub entries: Vec<PlanEntry>,
}

/// Something that a person should know, and that is not part of the answer.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Notice {
    pub message: String,
    /// When the agent tries its model again.
    pub retry_at: Option<Timestamp>,
}

/// The `data` of `task.notice`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TaskNotice {
    pub id: TaskId,
    #[serde(flatten)]
    pub notice: Notice,
}

impl From<TaskTool> for ToolCall {
    fn from(TaskTool { call, tool, state, detail, .. }: TaskTool) -> Self {
        Self { call, tool, state, detail }
    }
}

impl ToolCall {
    pub fn of_task(self, id: TaskId) -> TaskTool {
        TaskTool { id, call: self.call, tool: self.tool, state: self.state, detail: self.detail }
    }
}

impl Usage {
    pub fn total_tokens(&self) -> u64 {
        let counts = [
            self.input_tokens,
            self.output_tokens,
            self.reasoning_tokens,
            self.cache_read_tokens,
            self.cache_write_tokens,
        ];
        counts.into_iter().fold(0, u64::saturating_add)
    }

    #[must_use]
    pub fn plus(self, other: Self) -> Self {
        Self {
            input_tokens: self.input_tokens.saturating_add(other.input_tokens),
            output_tokens: self.output_tokens.saturating_add(other.output_tokens),
            reasoning_tokens: self.reasoning_tokens.saturating_add(other.reasoning_tokens),
            cache_read_tokens: self.cache_read_tokens.saturating_add(other.cache_read_tokens),
            cache_write_tokens: self.cache_write_tokens.saturating_add(other.cache_write_tokens),
            cost: self
                .cost
                .into_iter()
                .chain(other.cost)
                .reduce(|all, cost| all + cost)
                .filter(|all| all.is_finite()),
        }
    }
}
