//! The file that `holdfast log export` writes and `holdfast log import` reads.

use holdfast_protocol::{Cursor, Event, SessionId};
use serde::{Deserialize, Serialize};

pub const FORMAT: u32 = 1;

/// Each session's events are in order. The last line shows that the file is whole.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Line {
    HoldfastLog {
        format: u32,
    },
    Event {
        session: SessionId,
        event: Event,
        /// Where it was. Release 0.1.0 does not say.
        cursor: Option<Cursor>,
    },
    End {
        events: u64,
    },
}
