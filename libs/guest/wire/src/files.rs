//! The calls under `/files`.

use serde::{Deserialize, Serialize};

/// The query of each.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Query {
    /// Relative to the workspace.
    pub path: String,
    /// For a move.
    pub to: Option<String>,
    /// For a write.
    pub mode: Option<u32>,
    /// For a listing: the name to go on after, and the most to give.
    pub after: Option<String>,
    pub limit: Option<usize>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry {
    pub name: String,
    pub kind: Kind,
    pub size: u64,
    pub mode: u32,
    pub modified_ms: i64,
    pub target: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    File,
    Folder,
    Link,
    #[serde(other)]
    Other,
}

/// A line of a watch. Empty lines come between them, so that the guest learns when its reader has gone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Ready,
    Created(String),
    Modified(String),
    Deleted(String),
    /// Some changes were missed.
    Overflow,
}
