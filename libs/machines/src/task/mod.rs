//! The life of a task. It gets one outcome, and nothing changes that afterwards.
//!
//! An outcome and the release of the task's place are two steps. A task that is cancelled or out of time
//! has its outcome at once, and keeps its place until the agent has been told to stop.

pub mod admission;
#[cfg(test)]
mod tests;
pub mod text;

use std::{collections::BTreeMap, time::Duration};

use holdfast_protocol::{
    Change, TaskId, Timestamp,
    task::{TaskCode, TaskState, TaskStatus, TaskTool, ToolState},
};
use serde::{Deserialize, Serialize};

/// Calls beyond these are not reported, so that an agent cannot grow the row without end.
const MAX_TOOL_CALLS: usize = 2000;
/// A runner that has just taken a task over gets this long to ask the agent, before any deadline counts.
/// The agent may have finished in good time while no runner was up.
const TIME_TO_ASK: Duration = Duration::from_secs(30);
/// How long to try to stop the agent before the task's place is freed anyway.
const TIME_TO_ABORT: Duration = Duration::from_mins(1);

/// Fixed when the task is made, so every replica goes by the same limits.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Limits {
    pub queue_wait: Duration,
    pub budget: Duration,
    pub silence: Duration,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Task {
    pub id: TaskId,
    pub limits: Limits,
    pub created_at: Timestamp,
    position: Option<u32>,
    pub run: Option<Run>,
    outcome: Option<Outcome>,
    /// It has no place in a lane any more, and needs no runner.
    released: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Run {
    pub started_at: Timestamp,
    /// The agent's name for it. Once this is stored, the prompt may have been sent.
    pub conversation: Option<String>,
    pub accepted_at: Option<Timestamp>,
    heard_at: Timestamp,
    /// Why the agent cannot be reached, while that is so.
    #[serde(rename = "trouble")]
    unreachable: Option<String>,
    tools: BTreeMap<String, ToolState>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Outcome {
    at: Timestamp,
    code: Option<TaskCode>,
    message: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Input {
    Wait {
        position: u32,
    },
    Admit,
    /// The prompt is about to be sent.
    Sending {
        conversation: String,
    },
    Heard,
    Unreachable(String),
    Accepted,
    Tool {
        call: String,
        tool: String,
        state: ToolState,
    },
    Complete,
    /// Fails or cancels it, according to the code. The message is already cleaned.
    End(TaskCode, Option<String>),
    Release,
}

/// What the runner that has the task should do.
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub enum Duty {
    /// Put it down until then.
    Wait(Option<Timestamp>),
    Store(Input),
    Follow,
    /// Stop the agent, and then release.
    Abort,
}

impl Task {
    pub fn new(id: TaskId, limits: Limits, now: Timestamp) -> Self {
        Self { id, limits, created_at: now, position: None, run: None, outcome: None, released: false }
    }

    pub fn status(&self) -> TaskStatus {
        match (&self.outcome, &self.run) {
            (None, None) => TaskStatus::Queued,
            (None, Some(_)) => TaskStatus::Running,
            (Some(Outcome { code: None, .. }), _) => TaskStatus::Completed,
            (
                Some(Outcome {
                    code: Some(TaskCode::Requested | TaskCode::Aborted | TaskCode::SessionEnded),
                    ..
                }),
                _,
            ) => TaskStatus::Cancelled,
            (Some(_), _) => TaskStatus::Failed,
        }
    }

    pub fn ended_at(&self) -> Option<Timestamp> {
        self.outcome.as_ref().map(|outcome| outcome.at)
    }

    pub fn is_released(&self) -> bool {
        self.released
    }

    /// When a runner should next pick it up.
    pub fn due_at(&self, now: Timestamp) -> Option<Timestamp> {
        if let Duty::Wait(until) = self.duty(now, now) { until } else { Some(now) }
    }

    /// The budget runs from when the agent has the prompt. Getting it there may take as long as a silence.
    pub fn deadline(&self) -> Timestamp {
        let Limits { queue_wait, budget, silence } = self.limits;
        match &self.run {
            None => self.created_at + queue_wait + silence + budget,
            Some(run) => run.accepted_at.unwrap_or(run.started_at + silence) + budget,
        }
    }

    /// The end of its hold on a sandbox, should no runner ever release that.
    pub fn holds_until(&self) -> Timestamp {
        self.deadline() + TIME_TO_ABORT
    }

    pub fn describe(&self) -> TaskState {
        let status = self.status();
        let unreachable = self
            .run
            .as_ref()
            .and_then(|run| run.unreachable.clone())
            .filter(|_| status == TaskStatus::Running);
        TaskState {
            id: self.id,
            status,
            position: self.position.filter(|_| status == TaskStatus::Queued),
            code: self.outcome.as_ref().and_then(|outcome| outcome.code),
            degraded: unreachable.is_some(),
            message: self.outcome.as_ref().map_or(unreachable, |outcome| outcome.message.clone()),
            deadline_at: self.deadline(),
        }
    }

    /// `taken_at` is when this runner took the task.
    pub fn duty(&self, taken_at: Timestamp, now: Timestamp) -> Duty {
        let Limits { queue_wait, budget, silence } = self.limits;
        let end = |code, message: String| Duty::Store(Input::End(code, Some(message)));
        match (&self.outcome, &self.run) {
            _ if self.released => Duty::Wait(None),
            (Some(outcome), Some(Run { conversation: Some(_), .. }))
                if now < outcome.at.max(taken_at) + TIME_TO_ABORT =>
            {
                Duty::Abort
            }
            (Some(_), _) => Duty::Store(Input::Release),
            (None, None) if now < self.created_at + queue_wait => {
                Duty::Wait(Some(self.created_at + queue_wait))
            }
            (None, None) => end(TaskCode::QueueTimeout, format!("no place came free within {queue_wait:?}")),
            (None, Some(_)) if now < taken_at + TIME_TO_ASK.min(silence).min(budget) => Duty::Follow,
            (None, Some(run)) if now >= run.heard_at + silence => {
                let why = run.unreachable.as_ref().map(|why| format!(": {why}")).unwrap_or_default();
                end(TaskCode::AgentLost, format!("nothing was heard from the agent for {silence:?}{why}"))
            }
            // With the agent out of reach, nobody knows whether it finished in time.
            (None, Some(Run { unreachable: Some(_), .. })) if now >= self.deadline() => {
                end(TaskCode::AgentLost, "the agent was out of reach when the budget ran out".into())
            }
            (None, Some(_)) if now >= self.deadline() => {
                end(TaskCode::DeadlineExceeded, format!("it took over {budget:?}"))
            }
            (None, Some(_)) => Duty::Follow,
        }
    }

    pub fn handle(&mut self, input: Input, now: Timestamp) -> Option<Change> {
        let before = self.describe();
        match (input, &mut self.run, &self.outcome) {
            (Input::Release, _, outcome) => self.released = outcome.is_some(),
            (_, _, Some(_)) => {}
            (Input::End(code, message), ..) => {
                self.outcome = Some(Outcome { at: now, code: Some(code), message })
            }
            (Input::Wait { position }, None, _) => self.position = Some(position),
            (Input::Admit, None, _) => {
                let tools = BTreeMap::new();
                self.run = Some(Run {
                    started_at: now,
                    conversation: None,
                    accepted_at: None,
                    heard_at: now,
                    unreachable: None,
                    tools,
                });
            }
            (_, None, _) | (Input::Wait { .. } | Input::Admit, Some(_), _) => {}
            (Input::Complete, Some(_), _) => {
                self.outcome = Some(Outcome { at: now, code: None, message: None })
            }
            (Input::Sending { conversation }, Some(run), _) => {
                run.conversation = run.conversation.take().or(Some(conversation))
            }
            (Input::Heard, Some(run), _) => (run.heard_at, run.unreachable) = (now, None),
            (Input::Unreachable(why), Some(run), _) => run.unreachable = Some(why),
            (Input::Accepted, Some(run), _) => run.accepted_at = run.accepted_at.or(Some(now)),
            (Input::Tool { call, tool, state }, Some(run), _) => {
                // After a reconnect the agent tells of every call again.
                let is_news = run.tools.get(&call).map_or(run.tools.len() < MAX_TOOL_CALLS, |&known| {
                    known == ToolState::Running && state != known
                });
                return is_news.then(|| {
                    run.tools.insert(call.clone(), state);
                    Change::TaskTool(TaskTool { id: self.id, call, tool, state })
                });
            }
        }
        let after = self.describe();
        ((before.status, before.position, before.degraded) != (after.status, after.position, after.degraded))
            .then(|| after.into())
    }
}
