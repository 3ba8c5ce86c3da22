//! What task-runner needs of an agent.
//!
//! An [`Agent`] remembers nothing between calls. Any call may be dropped at any point, or its process
//! killed, and then be made again by another process with the same arguments.

mod files;

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
pub use holdfast_machines::task::{ANSWERS_KEPT, Ask, Report};
pub use holdfast_protocol::task::ToolState;
use holdfast_protocol::task::{Answer, PromptFile};

pub use self::files::{collect_artifacts, file_diff, relative_to};

/// An answer that is longer fails its task.
pub const MAX_TEXT_BYTES: usize = 4 << 20;
pub const MAX_ARTIFACTS: usize = 32;
pub const MAX_ARTIFACT_BYTES: usize = 10 << 20;
/// For all the artifacts of one turn.
pub const MAX_ARTIFACTS_BYTES: usize = 25 << 20;

#[async_trait]
pub trait Agent: Send + Sync {
    /// The agent's name for a session's conversation. `known` is what this returned before, if it has
    /// been stored; `session` is a key of `[a-z0-9]` that is the same for all of the session's tasks.
    async fn conversation(&self, session: &str, known: Option<&str>) -> Result<String, Error>;

    /// Sees the turn through over one connection, until it ends or waits on its user. It sends the prompt, and each
    /// answer, only if the agent has never had it. It returns an error when that connection is lost, and does not reconnect.
    async fn follow(&self, turn: &Turn, report: &(dyn Fn(Update) + Send + Sync)) -> Result<Ending, Error>;

    /// Stops the turn, and returns once the agent is no longer working on it. Leaves any other turn alone.
    async fn abort(&self, turn: &Turn) -> Result<(), Error>;

    /// The files that an ended turn made, and an entry for each of `expected` whether it is there or not.
    async fn artifacts(&self, turn: &Turn, expected: &[String]) -> Result<Vec<Artifact>, Error>;
}

/// One prompt, and the agent's work on it.
#[derive(Clone, Default)]
pub struct Turn {
    /// The 32 hex digits of a UUIDv7, from when the task was made.
    pub key: String,
    pub conversation: String,
    pub prompt: String,
    pub files: Vec<PromptFile>,
    pub model: Option<String>,
    pub mode: Option<String>,
    /// The caller enforces it. An agent that can also do so is told.
    pub budget: Duration,
    pub delivery: Delivery,
    /// The latest, each with the [`Ask::key`] that it answers.
    pub answers: Vec<(String, Answer)>,
}

impl Turn {
    pub fn answer(&self, key: &str) -> Option<&Answer> {
        self.answers.iter().rfind(|(known, _)| known == key).map(|(_, answer)| answer)
    }
}

/// How far the prompt had come before this call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Delivery {
    #[default]
    NeverSent,
    /// Ask the agent before sending.
    MaybeSent,
    /// Never send it again. If the agent has no trace of it, the turn has failed.
    Accepted,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Update {
    /// The agent is there and answering. Its own heartbeats count.
    Contact,
    /// The agent has stored the prompt, so it would still know of it after a restart.
    Accepted,
    /// The answer from its very beginning, with no hole. After a reconnect it may for a while be shorter
    /// than what was reported before. It differs from that only if the agent has started over.
    Text(String),
    /// As [`Update::Text`].
    Reasoning(String),
    /// The same may be reported more than once. The caller bounds it, and takes secrets out.
    Report(Report),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ending {
    pub verdict: Verdict,
    /// All of the answer that the agent has, uncut.
    pub text: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Completed,
    /// The model or the agent reported this. The caller cleans it of secrets.
    Failed(String),
    /// The agent died in mid-turn and did not take it up again, or has lost the turn.
    Interrupted,
    /// The agent's own limit on the turn ran out.
    TimedOut,
    /// Someone stopped it at the agent.
    Aborted,
    /// It has not ended, and goes on once this is answered.
    Asks(Box<Ask>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Artifact {
    /// Relative, with no `..`.
    pub path: String,
    /// `Err` says why it is missing, which includes being over a limit.
    pub content: Result<Bytes, String>,
}

/// Messages never hold a credential.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// Try again later.
    #[error("the agent cannot be reached: {0}")]
    Unreachable(String),
    /// Credentials, pairing or protocol version. Trying again would not help.
    #[error("the agent refused the connection: {0}")]
    Unauthorized(String),
    /// It cannot be started. Trying again would not help.
    #[error("the agent did not start: {0}")]
    Unavailable(String),
    /// The agent refused the request, or sent what cannot be understood.
    #[error("the agent's answer is of no use: {0}")]
    Unusable(String),
}

impl From<holdfast_protocol::task::ToolCall> for Update {
    fn from(call: holdfast_protocol::task::ToolCall) -> Self {
        Self::Report(Report::Tool(call.into()))
    }
}
