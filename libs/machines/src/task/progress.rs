//! Which of an agent's reports are news. After a reconnect it tells everything again.

use std::collections::{BTreeMap, BTreeSet};

use holdfast_protocol::{
    Change, TaskId,
    task::{Notice, PlanEntry, TaskNotice, TaskPlan, TaskUsage, ToolCall, ToolDetail, ToolState, Usage},
    to_json,
};
use serde::{Deserialize, Serialize};

/// Reports beyond these limits are dropped, so that an agent cannot grow the row or the log without end.
const MAX_TOOL_CALLS: usize = 2000;
const MAX_NOTICES: usize = 100;
/// Of all that is told of a task's calls. Later ones have only their names and states.
const MAX_TOOL_BYTES: usize = 8 << 20;

#[derive(Clone, Debug, PartialEq)]
pub enum Report {
    Tool(Box<ToolCall>),
    Plan(Vec<PlanEntry>),
    Usage(Usage),
    Notice(Notice),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    tools: BTreeMap<String, ToolState>,
    /// Calls that were told of without their input while running, or without their output at their end.
    bare: BTreeSet<String>,
    tool_bytes: usize,
    pub plan: Vec<PlanEntry>,
    pub usage: Option<Usage>,
    pub notices: Vec<Notice>,
}

impl Progress {
    pub(super) fn take(&mut self, id: TaskId, report: Report) -> Option<Change> {
        match report {
            Report::Tool(call) => Some(Change::TaskTool(self.take_call(*call)?.of_task(id))),
            Report::Plan(entries) if entries != self.plan => {
                self.plan.clone_from(&entries);
                Some(Change::TaskPlan(TaskPlan { id, entries }))
            }
            Report::Usage(usage)
                if self
                    .usage
                    .is_none_or(|known| known != usage && known.total_tokens() <= usage.total_tokens()) =>
            {
                self.usage = Some(usage);
                Some(Change::TaskUsage(TaskUsage { id, usage }))
            }
            Report::Notice(notice) if self.notices.len() < MAX_NOTICES && !self.notices.contains(&notice) => {
                self.notices.push(notice.clone());
                Some(Change::TaskNotice(TaskNotice { id, notice }))
            }
            _ => None,
        }
    }

    fn take_call(&mut self, mut call: ToolCall) -> Option<ToolCall> {
        let is_running = call.state == ToolState::Running;
        let is_bare = if is_running { call.detail.input.is_none() } else { call.detail.output.is_none() };
        let is_news = match self.tools.get(&call.call) {
            None => self.tools.len() < MAX_TOOL_CALLS,
            Some(&known) if (known == ToolState::Running) == is_running => {
                !is_bare && self.bare.contains(&call.call)
            }
            Some(_) => !is_running,
        };
        if !is_news {
            return None;
        }
        self.tools.insert(call.call.clone(), call.state);
        self.bare.remove(&call.call);
        self.bare.extend(is_bare.then(|| call.call.clone()));
        self.tool_bytes += to_json(&call.detail).len();
        if self.tool_bytes > MAX_TOOL_BYTES {
            call.detail =
                ToolDetail { input: None, output: None, files: Vec::new(), truncated: true, ..call.detail };
        }
        Some(call)
    }
}
