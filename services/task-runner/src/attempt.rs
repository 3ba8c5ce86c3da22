//! One connection to an agent, and what it has reported that is not yet stored.

use std::time::Duration;

use holdfast_agent::{Agent, Artifact, Ending, Turn, Update, Verdict};
use holdfast_machines::{
    secrets::{hide, hide_so_far},
    task::{
        Input, Report, Rule,
        fit::{Fit, label},
        text::clean,
    },
};
use holdfast_protocol::task::{Notice, TaskCode};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::{secrets::Secrets, writer::Batch};

const ARTIFACTS_TIMEOUT: Duration = Duration::from_secs(30);
/// An agent that reports more than this between two writes is not reporting real work.
const MAX_INPUTS: usize = 4096;

/// The agent's updates that are not yet stored.
pub struct UpdateBuffer {
    secrets: Secrets,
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
    pub fn new(secrets: Secrets) -> Self {
        Self { secrets, buffered: Mutex::default(), filled: Notify::new() }
    }

    pub fn fit(&self) -> Fit<'_> {
        self.secrets.fit()
    }

    pub fn report(&self, update: Update) {
        let (mut buffered, fit) = (self.buffered.lock(), self.fit());
        let Buffered { batch, heard } = &mut *buffered;
        *heard = true;
        match update {
            Update::Contact => return,
            Update::Text(text) => batch.text = Some(text),
            Update::Reasoning(text) => batch.reasoning = Some(text),
            _ if batch.inputs.len() >= MAX_INPUTS => {}
            Update::Accepted => batch.inputs.push(Input::Accepted),
            Update::Report(report) => batch.inputs.push(Input::Report(match report {
                Report::Tool(call) => Report::Tool(fit.tool(*call).into()),
                Report::Plan(entries) => Report::Plan(fit.plan(entries)),
                Report::Notice(notice) => {
                    Report::Notice(Notice { message: clean(&fit.hide(&notice.message), []), ..notice })
                }
                usage @ Report::Usage(_) => usage,
            })),
        }
        self.filled.notify_one();
    }

    /// `None` if there has been no sign of life since the last time.
    pub fn take(&self) -> Option<Batch> {
        let Buffered { mut batch, heard } = std::mem::take(&mut *self.buffered.lock());
        batch.inputs.insert(0, Input::Heard);
        for text in batch.text.iter_mut().chain(&mut batch.reasoning) {
            *text = hide_so_far(text, &self.secrets.of_session);
        }
        heard.then_some(batch)
    }

    pub fn whole_answer(&self, text: &str) -> String {
        hide(text, self.secrets.of_session.iter().map(String::as_str))
    }
}

/// What an ending means for its task, with the agent's words not yet cleaned.
pub fn outcome(verdict: Verdict) -> Input {
    let (code, why) = match verdict {
        Verdict::Completed => return Input::Complete,
        Verdict::Asks(ask) => return Input::Ask(*ask, Rule::Ask),
        Verdict::Failed(message) => (TaskCode::AgentError, message),
        Verdict::Interrupted => (TaskCode::AgentInterrupted, "the agent stopped in mid-turn".into()),
        Verdict::TimedOut => (TaskCode::DeadlineExceeded, "the agent ran out of time".into()),
        Verdict::Aborted => (TaskCode::Aborted, "it was stopped at the agent".into()),
    };
    Input::End(code, Some(why))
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
