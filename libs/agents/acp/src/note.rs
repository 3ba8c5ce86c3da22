//! What one runner leaves with the guest for the next.

use holdfast_guest_wire::agent::Entry;
use holdfast_protocol::to_json;
use serde::{Deserialize, Serialize};

/// What is known of a process. The guest keeps it, since the output that it came from is dropped at the first turn.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Note {
    /// What the program calls itself.
    pub agent: String,
    pub session: String,
    pub takes_images: bool,
    pub takes_files: bool,
    /// The ids of its options for these, if it has them as options.
    pub mode_option: Option<String>,
    pub model_option: Option<String>,
    /// Why the earlier conversation could not be loaded, until a turn has told of that.
    pub not_loaded: Option<String>,
    /// A turn has begun, and nobody has seen its end.
    pub is_in_turn: bool,
    /// The session's running cost when the latest turn began, and when the latest ended.
    pub cost_before: f64,
    pub cost: f64,
}

impl Note {
    pub fn entry(&self, key: &str) -> Entry {
        Entry { key: key.into(), note: Some(to_json(self)), ..Entry::default() }
    }
}
