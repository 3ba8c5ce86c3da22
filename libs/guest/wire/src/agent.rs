//! An agent that talks on its standard input and output. The guest holds those pipes, so it outlives its callers.
//!
//! Its output is read as that of the command [`COMMAND`], and is kept from the start of its latest turn. Its input is
//! written a line at a time, each under a key, so that a caller who does not know whether a line was written can
//! write it again.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub const COMMAND: &str = "agent";
/// The most output that is kept.
pub const JOURNAL_BYTES: usize = 32 << 20;

/// `POST /agent`. It answers with an `Option<Journal>`, which is `None` if no agent was ever started.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Call {
    Look,
    /// This command line, unless an agent runs.
    Start(Vec<String>),
    /// Does nothing if its process is no longer the agent's, or has had its key.
    Write(Entry),
    /// Ends this process, and answers once it has ended.
    Kill(String),
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Entry {
    pub process: String,
    pub key: String,
    /// Without its line break.
    pub line: Option<String>,
    /// Replaces the journal's.
    pub note: Option<String>,
    /// The output so far is no longer needed.
    pub begins_turn: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Journal {
    /// No other start of an agent has the same.
    pub process: String,
    pub has_ended: bool,
    /// The absolute path of the workspace.
    pub folder: String,
    /// Where the output ends now.
    pub end: u64,
    /// The keys since the latest turn began, each with where the output ended as it was written.
    pub written: BTreeMap<String, u64>,
    /// What callers want remembered for as long as the process.
    pub note: Option<String>,
}
