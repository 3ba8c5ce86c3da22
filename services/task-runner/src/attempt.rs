//! One connection to an agent, and what it has reported that is not yet stored.

use std::time::Duration;

use holdfast_agent::{Agent, Artifact, Ending, Turn, Update, Verdict};
use holdfast_machines::task::Input;
use holdfast_protocol::task::{TaskCode, ToolState};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::writer::Batch;

const ARTIFACTS_TIMEOUT: Duration = Duration::from_secs(30);
/// An agent that reports more than this between two writes is not reporting real work.
const MAX_INPUTS: usize = 4096;

/// The agent's updates that are not yet stored.
#[derive(Default)]
pub struct UpdateBuffer {
    buffered: Mutex<Buffered>,
    /// Notified of what a client is waiting to see.
    pub filled: Notify,
}

#[derive(Default)]
struct Buffered {
    batch: Batch,
    heard: bool,
}

impl UpdateBuffer {
    pub fn report(&self, update: Update) {
        let mut buffered = self.buffered.lock();
        buffered.heard = true;
        match update {
            Update::Contact => return,
            Update::Text(text) => buffered.batch.text = Some(text),
            _ if buffered.batch.inputs.len() >= MAX_INPUTS => {}
            Update::Accepted => buffered.batch.inputs.push(Input::Accepted),
            Update::Tool { id, name, state } => {
                let state = match state {
                    holdfast_agent::ToolState::Running => ToolState::Running,
                    holdfast_agent::ToolState::Completed => ToolState::Completed,
                    holdfast_agent::ToolState::Failed => ToolState::Failed,
                };
                buffered.batch.inputs.push(Input::Tool { call: label(&id), tool: label(&name), state });
            }
        }
        self.filled.notify_one();
    }

    /// `None` if there has been no sign of life since the last time.
    pub fn take(&self) -> Option<Batch> {
        let Buffered { mut batch, heard } = std::mem::take(&mut *self.buffered.lock());
        batch.inputs.insert(0, Input::Heard);
        heard.then_some(batch)
    }
}

/// An agent's name for something, made fit to store.
pub fn label(text: &str) -> String {
    text[..text.floor_char_boundary(256)].replace(char::is_control, " ")
}

/// The outcome that an ending stands for, with its message not yet cleaned.
pub fn outcome(verdict: Verdict) -> Option<(TaskCode, String)> {
    match verdict {
        Verdict::Completed => None,
        Verdict::Failed(message) => Some((TaskCode::AgentError, message)),
        Verdict::Interrupted => Some((TaskCode::AgentInterrupted, "the agent stopped in mid-turn".into())),
        Verdict::TimedOut => Some((TaskCode::DeadlineExceeded, "the agent ran out of time".into())),
        Verdict::Aborted => Some((TaskCode::Aborted, "it was stopped at the agent".into())),
    }
}

/// Never fails: whatever goes wrong here, the task is finished, and what was expected is missing.
pub async fn collect_artifacts(
    agent: &dyn Agent,
    turn: &Turn,
    ending: &Ending,
    expected: &[String],
) -> Vec<Artifact> {
    let found = match ending.verdict {
        Verdict::Completed => {
            match tokio::time::timeout(ARTIFACTS_TIMEOUT, agent.artifacts(turn, expected)).await {
                Ok(found) => found.map_err(|error| error.to_string()),
                Err(_) => Err("the agent did not hand it over in time".into()),
            }
        }
        _ => Err("the task did not complete".into()),
    };
    let missing = |why: String| {
        expected.iter().map(|path| Artifact { path: path.clone(), content: Err(why.clone()) }).collect()
    };
    let fit = |Artifact { path, content }| Artifact {
        path: path.replace('\0', ""),
        content: content.map_err(|why: String| label(&why)),
    };
    found.unwrap_or_else(missing).into_iter().map(fit).collect()
}
